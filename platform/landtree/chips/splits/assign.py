"""Dealing blocks and images out to the train, validation and test splits.

`shares` are always the fractions of the three splits, in that order.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from landtree.errors import ConfigError

SPLITS = ("train", "val", "test")
TRAIN, VAL, TEST = range(3)
NO_SPLIT = -1
# How far past its share a held-out split may grow in order to get a rare class.
_MAX_OVERSHOOT = 1.2


def check_split_name(name: str) -> None:
    """Refuses a name that is not one of `SPLITS`."""
    if name not in SPLITS:
        raise ConfigError(f"Unknown split '{name}'. Choose from: {', '.join(SPLITS)}.")


def assign_blocks(counts: csr_array, shares: Sequence[float], seed: int) -> np.ndarray:
    """Chooses a split for each block, from its labelled pixels per class (blocks, classes).

    First the classes, rarest first, each get a block in every split as far as their blocks go, training
    first. Then each other block goes to the split that is furthest behind its share of the block's classes.
    """
    assigner = _BlockAssigner(counts, shares, seed)
    assigner.cover_classes()
    assigner.fill_shares()
    return assigner.splits


class _BlockAssigner:
    def __init__(self, counts: csr_array, shares: Sequence[float], seed: int) -> None:
        block_count = counts.shape[0]
        self.splits = np.full(block_count, NO_SPLIT, dtype=np.int8)
        self._counts = counts
        self._block_pixels = counts.sum(axis=1)
        self._random_rank = np.random.default_rng(seed).permutation(block_count)
        self._used_splits = [split for split in (TRAIN, TEST, VAL) if shares[split] > 0]
        # Both are pixels by split and class.
        self._target = np.outer(shares, counts.sum(axis=0))
        self._assigned = np.zeros_like(self._target, dtype=float)

    def cover_classes(self) -> None:
        """Gives each split a block of each class, as far as possible."""
        by_class = self._counts.tocsc()
        blocks_per_class = np.diff(by_class.indptr)
        for label in np.argsort(blocks_per_class, kind="stable"):
            entries = slice(by_class.indptr[label], by_class.indptr[label + 1])
            blocks = by_class.indices[entries]
            for split in self._used_splits:
                is_free = self.splits[blocks] == NO_SPLIT
                if self._assigned[split, label] or not is_free.any():
                    continue
                if split == TRAIN:
                    self._cover_training(blocks, by_class.data[entries], is_free)
                else:
                    self._cover_held_out(split, blocks[is_free])

    def fill_shares(self) -> None:
        """Gives each remaining block, in random order, to the split that needs it most."""
        for block in np.argsort(self._random_rank):
            if self.splits[block] != NO_SPLIT:
                continue
            classes, pixels = self._block_content(block)
            assigned = self._assigned[self._used_splits]
            target = self._target[self._used_splits]
            class_fill = (assigned[:, classes] / target[:, classes]) @ pixels / self._block_pixels[block]
            total_fill = assigned.sum(1) / target.sum(1)
            fill = np.where(assigned.any(1), class_fill + total_fill, -1)  # An empty split comes first.
            self._assign(block, self._used_splits[np.argmin(fill)])

    def _cover_training(self, blocks: np.ndarray, class_pixels: np.ndarray, is_free: np.ndarray) -> None:
        empty_splits = sum(not self._assigned[split].any() for split in self._used_splits)
        if self._assigned[TRAIN].any() and (self.splits == NO_SPLIT).sum() <= empty_splits:
            return  # The last blocks must go to the splits that have none.
        candidates = blocks[is_free]
        # With few blocks, training needs the one that shows most of the class.
        is_scarce = len(blocks) <= 2 * len(self._used_splits)
        priority = class_pixels[is_free] if is_scarce else self._random_rank[candidates]
        self._assign(candidates[np.argmax(priority)], TRAIN)

    def _cover_held_out(self, split: int, candidates: np.ndarray) -> None:
        if self._assigned[split].any():
            grown_pixels = self._assigned[split].sum() + self._block_pixels[candidates]
            candidates = candidates[grown_pixels <= _MAX_OVERSHOOT * self._target[split].sum()]
        if len(candidates):
            self._assign(candidates[np.argmax(self._random_rank[candidates])], split)

    def _assign(self, block: int, split: int) -> None:
        classes, pixels = self._block_content(block)
        self.splits[block] = split
        self._assigned[split, classes] += pixels

    def _block_content(self, block: int) -> tuple[np.ndarray, np.ndarray]:
        """Returns the classes in a block, and the pixels of each."""
        entries = slice(self._counts.indptr[block], self._counts.indptr[block + 1])
        return self._counts.indices[entries], self._counts.data[entries]


def stratify(labels: np.ndarray, shares: Sequence[float], seed: int) -> np.ndarray:
    """Chooses a split for each image, so that a class with enough images is in every split."""
    generator = np.random.default_rng(seed)
    splits = np.full(len(labels), TRAIN, dtype=np.int8)
    for label in np.unique(labels):
        remaining = generator.permutation(np.flatnonzero(labels == label))
        class_size = len(remaining)
        for split in (TEST, VAL):
            if shares[split] <= 0 or len(remaining) <= 1:
                continue
            # One image stays for training, and if possible one for a validation split that is still to come.
            reserved = 2 if split == TEST and shares[VAL] > 0 else 1
            available = max(1, len(remaining) - reserved)
            count = min(max(1, round(class_size * shares[split])), available)
            splits[remaining[:count]] = split
            remaining = remaining[count:]
    return splits


def assign_by_dominant_class(counts: csr_array, per_class: int, seed: int) -> np.ndarray:
    """Chooses a split for each patch, by its commonest class (SAHC, section IV-D).

    A class gives `per_class` patches to training, a quarter as many to validation and the rest to the test. One
    with fewer patches is divided 50, 25 and 25 %. We let validation take at most half of what training leaves,
    since the paper's rule leaves a class just over the limit without test patches.
    """
    generator = np.random.default_rng(seed)
    dominant = np.asarray(counts.argmax(axis=1)).ravel()
    splits = np.full(len(dominant), TEST, dtype=np.int8)
    for label in np.unique(dominant):
        patches = generator.permutation(np.flatnonzero(dominant == label))
        if len(patches) >= per_class:
            train_count = per_class
            val_count = min(max(1, per_class // 4), (len(patches) - per_class) // 2)
        else:
            train_count = (len(patches) + 1) // 2
            val_count = len(patches) // 4
        splits[patches[:train_count]] = TRAIN
        splits[patches[train_count : train_count + val_count]] = VAL
    return splits


def assign_folds(counts: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """Chooses a fold for each group, from its labels per class (groups, classes), so that each class is spread out.

    The groups with the rarest classes choose first. Each goes to the fold that has least of its classes so far.
    """
    shares = counts / counts.sum(0).clip(min=1)
    shuffled = np.random.default_rng(seed).permutation(len(counts))
    order = shuffled[np.argsort(-shares[shuffled].max(1), kind="stable")]
    fold_shares = np.zeros((folds, counts.shape[1]))
    fold_sizes = np.zeros(folds, dtype=int)
    fold_of_group = np.empty(len(counts), dtype=int)
    for group in order:
        # Among equals the smallest fold wins, so none stays empty.
        fold = np.lexsort([fold_sizes, fold_shares @ shares[group]])[0]
        fold_of_group[group] = fold
        fold_shares[fold] += shares[group]
        fold_sizes[fold] += 1
    return fold_of_group
