"""A store's chips under other splits, such as those of a fold, and with the ground around them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.sparse import coo_array

from landtree.chips.splits.assign import SPLITS, assign_folds
from landtree.chips.store.shards import Shard
from landtree.chips.store.store import Batch, ChipStore

POOL = "pool"
"""All chips of a view: those of train, val and test in that order, and then those of the ground around them."""


@dataclass(frozen=True, eq=False)
class StoreView(ChipStore):
    """Reads as a store does. Nothing is copied: each split is a list of rows of the pool."""

    split_rows: Mapping[str, np.ndarray]
    scene_shapes: Mapping[int, tuple[int, int]] = field(default_factory=dict)
    """The height and width of each labelled scene, by its number. Empty unless the view has the surroundings."""

    @classmethod
    def of(
        cls,
        store: ChipStore,
        surroundings: Sequence[Shard] = (),
        scene_shapes: Mapping[int, tuple[int, int]] | None = None,
    ) -> "StoreView":
        """Makes a view with the store's own splits."""
        if isinstance(store, StoreView):
            return store
        shards = [shard for split in SPLITS for shard in store.manifest.shards[split]]
        manifest = store.manifest.model_copy(update={"shards": {POOL: [*shards, *surroundings]}})
        bounds = np.cumsum([0, *(store.rows(split) for split in SPLITS)])
        split_rows = {split: np.arange(bounds[number], bounds[number + 1]) for number, split in enumerate(SPLITS)}
        return cls(store.folder, manifest, split_rows, scene_shapes or {})

    def rows(self, split: str) -> int:
        return super().rows(POOL) if split == POOL else len(self.split_rows[split])

    def read(self, split: str, rows: np.ndarray, columns: Sequence[str] | None = None) -> Batch:
        return super().read(POOL, rows if split == POOL else self.split_rows[split][rows], columns)

    def without(self, *splits: str) -> Self:
        """Empties these splits, so that their labels cannot be read through them."""
        counts = self.manifest.counts | {split: [0] * self.manifest.node_count for split in splits}
        return self._with_splits({split: np.empty(0, dtype=np.int64) for split in splits}, counts)

    def with_val_in_train(self) -> Self:
        """Adds the validation chips to the training split, and leaves none for validation."""
        rows = np.concatenate([self.split_rows["train"], self.split_rows["val"]])
        train_counts = np.add(self.manifest.counts["train"], self.manifest.counts["val"]).tolist()
        return self._with_splits({"train": rows}, self.manifest.counts | {"train": train_counts}).without("val")

    def folds(self, count: int, seed: int) -> list[Self]:
        """Deals the blocks, images or objects of train and val into folds. Each view validates on one of them.

        There are fewer folds if there are fewer such groups. No view has a test split.
        """
        pooled = self.with_val_in_train().without("test")
        chips = pooled.read("train", np.arange(pooled.rows("train")), ["unit", "origin"])
        # Overlapping chips reach into other blocks, and would carry labels from fold to fold.
        is_kept = is_on_lattice(chips["origin"], self.manifest.chip) | (not self.manifest.task_spec.dense)
        rows = pooled.split_rows["train"][is_kept]
        label_counts = pooled.count_labels("train")[is_kept]
        groups, group_of_chip = np.unique(chips["unit"][is_kept], return_inverse=True)
        membership = coo_array((np.ones(len(rows)), (group_of_chip, np.arange(len(rows))))).tocsr()
        count = min(count, len(groups))
        fold_of_chip = assign_folds(membership @ label_counts, count, seed)[group_of_chip]

        views = []
        for fold in range(count):
            masks = {"train": fold_of_chip != fold, "val": fold_of_chip == fold}
            counts = pooled.manifest.counts | {
                split: label_counts[mask].sum(0).tolist() for split, mask in masks.items()
            }
            views.append(pooled._with_splits({split: rows[mask] for split, mask in masks.items()}, counts))
        return views

    def _with_splits(self, split_rows: Mapping[str, np.ndarray], counts: dict[str, list[int]]) -> Self:
        manifest = self.manifest.model_copy(update={"counts": counts})
        return replace(self, manifest=manifest, split_rows={**self.split_rows, **split_rows})


def is_on_lattice(origins: np.ndarray, chip: int) -> np.ndarray:
    """Tells which chips lie side by side. With `data.stride`, the others overlap them."""
    return (origins[:, 1:] % chip == 0).all(1)
