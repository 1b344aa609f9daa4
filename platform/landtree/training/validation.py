"""Scoring the model on all workers, and keeping the weights of the best epoch."""

from typing import TYPE_CHECKING

from landtree.chips.loading.sampler import evaluation_batches
from landtree.chips.store.store import ChipStore
from landtree.errors import UserError
from landtree.evaluation.evaluator import Evaluator, build_evaluator
from landtree.evaluation.metrics import finest_score, flatten_metrics
from landtree.evaluation.samples import pixels_per_chip
from landtree.models.model import Model
from landtree.training.history import MONITORED, RESTING
from landtree.training.state import BestEpoch, TrainingState
from landtree.training.step import TrainStep

if TYPE_CHECKING:
    from landtree.chips.loading.loader import ChipLoader

_RESTING_SCORE = -1.0


class Validator:
    """Every worker must call its methods, and all get the same results."""

    def __init__(self, train_step: TrainStep, store: ChipStore, loader: "ChipLoader") -> None:
        self._model = train_step.model
        self._settings = train_step.settings
        self._group = train_step.process_group
        self._ema = train_step.ema
        self._store = store
        self._loader = loader

    def end_epoch(self, state: TrainingState, record: dict[str, float]) -> None:
        """Adds the validation scores to an epoch's record, appends it to the history, and updates the best epoch."""
        epoch = len(state.history)
        is_resting = self._model.network.method.rests(epoch)
        if is_resting:
            record[RESTING] = 1
        with self._ema.applied():
            self._group.broadcast_buffers(self._model.network)
            record |= self._validate(is_resting)
            state.history.append(record)

            # Without a validation split, each epoch counts as better than the last.
            score = _RESTING_SCORE if is_resting else record.get(MONITORED, float(epoch))
            is_better = not is_resting and (state.best_score is None or score > state.best_score)
            if is_better or state.best is None:
                state.best = BestEpoch(epoch + 1, score, self._model.weights())

    def evaluate_split(self, model: Model, split: str, with_intervals: bool) -> Evaluator | None:
        """Runs the model on a split, each worker on its share. Returns None if the split is empty."""
        if not self._store.rows(split):
            return None
        share: Evaluator | UserError
        try:
            share = self._evaluate_share(model, split, with_intervals)
        except UserError as error:
            share = error  # All raise it, but only after the exchange that the others are waiting in.

        merged = build_evaluator(model, self._settings.extra_metrics)
        for result in self._group.gather(share):
            if isinstance(result, UserError):
                raise result
            merged.merge(result)
        return merged

    def _validate(self, is_resting: bool) -> dict[str, float]:
        evaluator = self.evaluate_split(self._model.with_options(flips=False), "val", with_intervals=False)
        if evaluator is None:
            return {}
        metrics = evaluator.compute(with_intervals=False)
        monitored = 0 if is_resting else finest_score(metrics, self._settings.monitor)
        return flatten_metrics(metrics, "val") | {MONITORED: monitored}

    def _evaluate_share(self, model: Model, split: str, with_intervals: bool) -> Evaluator:
        store = self._store
        evaluator = build_evaluator(model, pixels_per_chip=pixels_per_chip(store, split) if with_intervals else 0)
        rows = evaluation_batches(store.rows(split), store.manifest.chip, self._group.rank, self._group.size)
        for batch in self._loader.batches(split, rows):
            evaluator.update(batch)
        return evaluator
