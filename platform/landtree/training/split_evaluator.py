"""Running a model on a split of the store, on all workers of a run together."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from landtree.chips.loading.sampler import evaluation_batches
from landtree.chips.store.store import ChipStore
from landtree.errors import UserError
from landtree.evaluation.evaluator import Evaluator, build_evaluator
from landtree.evaluation.map_scores import MapScorer, map_batches
from landtree.evaluation.samples import pixels_per_chip
from landtree.models.model import Model
from landtree.training.ddp import ProcessGroup

if TYPE_CHECKING:
    from landtree.chips.loading.loader import ChipLoader


class SplitEvaluator:
    """Every worker must call `evaluate`, and all get the same result."""

    def __init__(
        self, store: ChipStore, loader: "ChipLoader", group: ProcessGroup, extra_metrics: Sequence[str]
    ) -> None:
        self._store = store
        self._loader = loader
        self._group = group
        self._extra_metrics = extra_metrics
        self._map_scorers: dict[str, MapScorer] = {}

    def evaluate(self, model: Model, split: str, *, on_maps: bool, with_intervals: bool = True) -> Evaluator | None:
        """Runs the model on a split, each worker on its share. Returns None if the split is empty.

        With `on_maps`, segmentation chips are scored with the ground around them, and otherwise alone.
        """
        if not self._store.rows(split):
            return None
        share: Evaluator | UserError
        try:
            share = self._evaluate_share(model, split, on_maps, with_intervals)
        except UserError as error:
            share = error  # All raise it, but only after the exchange that the others are waiting in.

        merged = build_evaluator(model, self._extra_metrics)
        for result in self._group.gather(share):
            if isinstance(result, UserError):
                raise result
            merged.merge(result)
        return merged

    def _evaluate_share(self, model: Model, split: str, on_maps: bool, with_intervals: bool) -> Evaluator:
        store = self._store
        group = self._group
        evaluator = build_evaluator(model, pixels_per_chip=pixels_per_chip(store, split) if with_intervals else 0)
        if on_maps:
            if split not in self._map_scorers:
                self._map_scorers[split] = MapScorer(store, split)
            for rows in map_batches(model, store, split)[group.rank :: group.size]:
                evaluator.add(*self._map_scorers[split].score(model, rows))
            return evaluator
        batches = evaluation_batches(store.rows(split), store.manifest.chip, group.rank, group.size)
        for batch in self._loader.batches(split, batches):
            evaluator.update(batch)
        return evaluator
