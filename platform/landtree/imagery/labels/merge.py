"""Merging the labels that several files give to the same pixels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from landtree.taxonomy import UNLABELLED, Taxonomy


class MergedLabels(NamedTuple):
    nodes: np.ndarray
    conflicts: np.ndarray
    """A mask of the pixels where two files give different classes at some level."""


def merge_labels(taxonomy: Taxonomy, labels: Sequence[np.ndarray]) -> MergedLabels:
    """Gives each pixel the finest label that all files allow. In a conflict, that is their common ancestor, if any."""
    conflicts = np.zeros(labels[0].shape, dtype=bool)
    if len(labels) == 1:
        return MergedLabels(labels[0], conflicts)

    stacked = np.stack(labels)
    merged = np.full(labels[0].shape, UNLABELLED, dtype=np.int16)
    class_tables = taxonomy.classes_of_label.T.astype(np.int16)
    for level_nodes, class_of_label in zip(taxonomy.levels, class_tables, strict=True):
        classes = class_of_label[stacked]
        candidate = classes.max(0)  # UNLABELLED only where no file has a class at this level.
        conflicts |= ((classes >= 0) & (classes != candidate)).any(0)
        candidate_nodes = np.array(level_nodes, dtype=np.int16)[candidate]
        np.copyto(merged, candidate_nodes, where=(candidate >= 0) & ~conflicts)
    return MergedLabels(merged, conflicts)
