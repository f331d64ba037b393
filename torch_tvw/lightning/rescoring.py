"""Shows a model that changed after its last epoch to validation, checkpoints and early stopping.

Lightning has no public way to do so, and this leans on `ModelCheckpoint`'s private methods.
"""

import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from torch import Tensor

from .patches import ModelCheckpoint, Trainer, callbacks_named, replaced


def rescore(trainer: Trainer, final: set[str]) -> None:
    """Validate and save the polished model. The `final` files are from the last training step."""
    scores = _validate_again(trainer)
    for saver in callbacks_named(trainer, "ModelCheckpoint"):
        _save_again(saver, trainer, final, scores)
    # After the files are written, so that a resumed run's patience is measured against training.
    for stopper in callbacks_named(trainer, "EarlyStopping"):
        score = scores.get(stopper.monitor)
        if score is not None and _is_as_good(score, stopper.best_score, stopper.mode):
            stopper.best_score, stopper.wait_count = score.squeeze(), 0


def _validate_again(trainer: Trainer) -> dict[str, Tensor]:
    """Run the validation of `fit` once more, and return the scores that it gave."""
    if not trainer.enable_validation:
        return {}
    loop, before = trainer.fit_loop.epoch_loop.val_loop, dict(trainer.callback_metrics)
    loop.restarting = False  # Or after a checkpoint it skips the batches that were done then.
    with ExitStack() as stack:
        for each in callbacks_named(trainer, "ModelCheckpoint", "EarlyStopping"):
            stack.enter_context(replaced(each, "on_validation_end", lambda *_: None))
        trainer.validating = True
        logged = {name for each in loop.run() for name in each}
        trainer.training = True
    metrics = trainer.callback_metrics
    return {k: v for k, v in metrics.items() if k in logged or not _is_same(v, before.get(k))}


def _save_again(
    saver: ModelCheckpoint, trainer: Trainer, final: set[str], scores: Mapping[str, Tensor]
) -> None:
    """Put the present model into one of the callback's files at least, and into `last.ckpt`."""
    candidates = saver._monitor_candidates(trainer)
    # The last epoch has ended since its files were named.
    named = candidates | {"epoch": (candidates["epoch"] - 1).clamp(min=0)}
    stale = sorted(final & {saver.best_model_path, *saver.best_k_models})
    if saver.save_top_k == 0:
        is_saved = False
    elif saver.monitor is None:
        saver._save_none_monitor_checkpoint(trainer, named if stale else candidates)
        for path in {*stale} - {saver.best_model_path}:
            if saver.save_top_k != 1:  # With 1, Lightning has removed it.
                saver._remove_checkpoint(trainer, path)
        is_saved = True
    elif saver.monitor in scores:
        is_saved = _rank(saver, trainer, stale, named)
    else:
        for path in stale:
            saver._save_checkpoint(trainer, path)
        is_saved = bool(stale)
    # Other files earned their scores earlier, and a link would lead to one of them.
    save_last = saver.save_last if is_saved else bool(saver.save_last or saver.save_top_k)
    with replaced(saver, "save_last", save_last):
        saver._save_last_checkpoint(trainer, candidates)
    if saver.monitor is not None and saver.save_top_k != 0 and trainer.is_global_zero:
        _warn_unless_best(saver, scores.get(saver.monitor), is_saved)


def _rank(
    saver: ModelCheckpoint, trainer: Trainer, stale: list[str], candidates: dict[str, Tensor]
) -> bool:
    """Let the model compete by its score, and return whether it was saved. It wins a tie.

    Rank 0 decides, since a score that was logged without `sync_dist` differs between the ranks.
    """
    assert saver.monitor is not None
    score, kept = candidates[saver.monitor], saver.best_k_models

    def beats(path: str) -> bool:
        return _is_as_good(score, kept[path], saver.mode)

    for path in filter(beats, stale):
        del kept[path]
        saver._remove_checkpoint(trainer, path)
    has_room = saver.save_top_k == -1 or len(kept) < saver.save_top_k
    if not trainer.strategy.broadcast(has_room or beats(saver.kth_best_model_path)):
        return False
    is_best = all(map(beats, kept))
    saver._update_best_and_save(score, trainer, candidates)
    if is_best:
        saver.best_model_path = saver._last_checkpoint_saved
    return True


def _warn_unless_best(saver: ModelCheckpoint, score: Tensor | None, is_saved: bool) -> None:
    path = saver._last_checkpoint_saved if is_saved else saver.last_model_path
    if score is None:
        warnings.warn(
            f"ModelCheckpoint ranks by {saver.monitor!r}, which no validation logs, so that score "
            f"is not the polished model's. Polishing saved its model in {path}.",
            stacklevel=2,
        )
    elif score.isnan():
        warnings.warn(f"The polished model's {saver.monitor} is NaN.", stacklevel=2)
    elif (best := saver.best_model_score) is not None and not _is_as_good(score, best, saver.mode):
        warnings.warn(
            f"An earlier checkpoint scores better than the polished model: its {saver.monitor} is "
            f"{float(best):.6g}, against {float(score):.6g}. So best_model_path is another model, "
            f"and network/gap is not about it. Polishing saved its model in {path}. Another lam "
            'may score better: try Polishing(lam="auto").',
            stacklevel=2,
        )


def _is_as_good(score: Tensor, other: Tensor, mode: str) -> bool:
    return float(score) <= float(other) if mode == "min" else float(score) >= float(other)


def _is_same(value: Any, other: Any) -> bool:
    if isinstance(value, Tensor) and isinstance(other, Tensor):
        return value is other or value.tolist() == other.tolist()
    return value is other
