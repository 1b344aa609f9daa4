"""Dealing blocks and images out to the train, validation and test splits."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

SPLITS = ("train", "val", "test")
TRAIN, VAL, TEST = range(3)
NO_SPLIT = -1
# How far past its share a held-out split may grow in order to get a rare class.
_OVERSHOOT = 1.2


def assign_blocks(counts: csr_array, shares: Sequence[float], seed: int) -> np.ndarray:
    """A split for each block, from its labelled pixels per class (blocks, classes).

    First the classes, rarest first, each get a block in every split as far as their blocks go, training
    first. Then each other block goes to the split that is furthest behind its share of the block's classes.
    """
    rank = np.random.default_rng(seed).permutation(counts.shape[0])
    sizes, by_class = counts.sum(axis=1), counts.tocsc()
    wanted = np.outer(shares, counts.sum(axis=0))
    held = np.zeros_like(wanted, dtype=float)
    splits = np.full(counts.shape[0], NO_SPLIT, dtype=np.int8)
    open_splits = [split for split in (TRAIN, TEST, VAL) if shares[split] > 0]

    def content(block: int) -> tuple[np.ndarray, np.ndarray]:
        span = slice(counts.indptr[block], counts.indptr[block + 1])
        return counts.indices[span], counts.data[span]

    def give(block: int, split: int) -> None:
        classes, pixels = content(block)
        splits[block] = split
        held[split, classes] += pixels

    for label in np.argsort(np.diff(by_class.indptr), kind="stable"):
        span = slice(by_class.indptr[label], by_class.indptr[label + 1])
        blocks, pixels = by_class.indices[span], by_class.data[span]
        for split in open_splits:
            free = splits[blocks] == NO_SPLIT
            if held[split, label] or not free.any():
                continue
            if split == TRAIN:
                empty = sum(not held[other].any() for other in open_splits)
                if held[TRAIN].any() and (splits == NO_SPLIT).sum() <= empty:
                    continue  # The last blocks must go to the splits that have none.
                # With few blocks, training needs the one that shows most of the class.
                scarce = len(blocks) <= 2 * len(open_splits)
                give(blocks[free][np.argmax(pixels[free] if scarce else rank[blocks[free]])], split)
                continue
            if held[split].any():
                free &= held[split].sum() + sizes[blocks] <= _OVERSHOOT * wanted[split].sum()
            if free.any():
                give(blocks[free][np.argmax(rank[blocks[free]])], split)

    for block in np.argsort(rank):
        if splits[block] == NO_SPLIT:
            classes, pixels = content(block)
            have, want = held[open_splits], wanted[open_splits]
            filled = (have[:, classes] / want[:, classes]) @ pixels / sizes[block] + have.sum(1) / want.sum(1)
            give(block, open_splits[np.argmin(np.where(have.any(1), filled, -1))])
    return splits


def stratify(labels: np.ndarray, shares: Sequence[float], seed: int) -> np.ndarray:
    """A split for each image, with every class in each split if it has images enough."""
    generator = np.random.default_rng(seed)
    splits = np.full(len(labels), TRAIN, dtype=np.int8)
    for label in np.unique(labels):
        members = generator.permutation(np.flatnonzero(labels == label))
        total = len(members)
        for split, later in ((TEST, shares[VAL] > 0), (VAL, False)):
            if shares[split] > 0 and len(members) > 1:
                spare = max(1, len(members) - 1 - later)
                count = min(max(1, round(total * shares[split])), spare)
                splits[members[:count]], members = split, members[count:]
    return splits


def by_dominant_class(counts: csr_array, per_class: int, seed: int) -> np.ndarray:
    """A split for each patch, by its commonest class (SAHC, section IV-D).

    A class gives `per_class` patches to training, a quarter as many to validation and the rest to the test. One
    with fewer patches is divided 50, 25 and 25 %. We let validation take at most half of what training leaves,
    since the paper's rule leaves a class just over the limit without test patches.
    """
    generator, dominant = np.random.default_rng(seed), np.asarray(counts.argmax(axis=1)).ravel()
    splits = np.full(len(dominant), TEST, dtype=np.int8)
    for label in np.unique(dominant):
        members = generator.permutation(np.flatnonzero(dominant == label))
        if len(members) >= per_class:
            train, val = per_class, min(max(1, per_class // 4), (len(members) - per_class) // 2)
        else:
            train, val = -(-len(members) // 2), len(members) // 4
        splits[members[:train]], splits[members[train : train + val]] = TRAIN, VAL
    return splits
