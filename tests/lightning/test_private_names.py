"""The private names of Lightning that the plugin leans on. A failure here says which one moved."""

from operator import attrgetter

from tests.lightning.problems import loader
from torch_tvw.lightning.patches import Target

READ_OR_SET = """
_accelerator_connector.cluster_environment
_signal_connector.received_sigterm
fast_dev_run
fit_loop._can_stop_early
fit_loop._combined_loader
fit_loop._data_fetcher
fit_loop._restarting
fit_loop._resuming_from_checkpoint
fit_loop._should_accumulate
fit_loop.epoch_loop.batch_progress.total.ready
fit_loop.epoch_loop.val_loop._combined_loader
fit_loop.max_batches
strategy._ddp_kwargs
"""
NAMES = [*READ_OR_SET.split(), *(each.value for each in Target)]


def test_lightning_still_has_them(kit):
    trainer = kit.trainer(strategy="gossip", devices=2)
    assert len(attrgetter(*NAMES)(trainer)) == len(NAMES)
    assert kit.pl.LightningModule()._trainer is None
    assert kit.pl.LightningModule._on_before_batch_transfer
    assert kit.pl.LightningModule()._log_hyperparams is False
    assert kit.pl.utilities.CombinedLoader._load_state_dicts
    assert kit.pl.utilities.CombinedLoader._state_dicts
    saving = (
        "_monitor_candidates _save_checkpoint _save_none_monitor_checkpoint _save_last_checkpoint"
    )
    assert all(attrgetter(*saving.split())(keeper := kit.pl.callbacks.ModelCheckpoint()))
    assert keeper._remove_checkpoint
    assert keeper._update_best_and_save
    assert keeper._last_global_step_saved == 0
    assert keeper._last_checkpoint_saved == ""


def test_a_run_leaves_none_of_them_wrapped(kit):
    trainer = kit.trainer(kit.tvw.NetworkMonitor(), kit.tvw.Polishing())
    before = attrgetter(*(each.value for each in Target))(trainer)
    trainer.fit(kit.tvw.LinearModel(3, loss="squared", lam=1, max_lr=0.1), loader(0))
    assert attrgetter(*(each.value for each in Target))(trainer) == before
