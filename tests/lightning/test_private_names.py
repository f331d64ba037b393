"""The private names of Lightning that the plugin leans on. A failure here says which one moved."""

from operator import attrgetter

NAMES = """
_accelerator_connector.cluster_environment
_checkpoint_connector.restore
_checkpoint_connector.resume_start
_signal_connector._sigterm_notifier_fn
_signal_connector._slurm_sigusr_handler_fn
_signal_connector.received_sigterm
fit_loop._can_stop_early
fit_loop._combined_loader
fit_loop._data_fetcher
fit_loop._restarting
fit_loop._resuming_from_checkpoint
fit_loop._should_accumulate
fit_loop.epoch_loop._broadcast_sigterm_tensor
fit_loop.epoch_loop.batch_progress.increment_completed
fit_loop.epoch_loop.batch_progress.total.ready
fit_loop.epoch_loop.on_advance_end
fit_loop.epoch_loop.val_loop.run
fit_loop.max_batches
fit_loop.on_run_start
fit_loop.reset
fit_loop.setup_data
strategy._ddp_kwargs
"""


def test_lightning_still_has_them(kit):
    trainer = kit.trainer(strategy="gossip", devices=2)
    assert len(attrgetter(*NAMES.split())(trainer)) == len(NAMES.split())
    assert kit.pl.LightningModule()._trainer is None
    assert kit.pl.LightningModule._on_before_batch_transfer
    saving = (
        "_monitor_candidates _save_checkpoint _save_none_monitor_checkpoint _save_last_checkpoint"
    )
    assert all(attrgetter(*saving.split())(keeper := kit.pl.callbacks.ModelCheckpoint()))
    assert keeper._last_global_step_saved == 0
