"""What a model learnt of its own reliability on validation data, and backing off up the tree by it."""

import math
from collections.abc import Sequence

import numpy as np
from pydantic import BaseModel, ConfigDict

from landtree.errors import UserError
from landtree.taxonomy import UNLABELLED, Taxonomy

ACCURACIES = (*(percent / 100 for percent in range(50, 100)), 0.995, 0.999)
RISK = 0.1
"""The chance that validation data passes a threshold whose true accuracy is too low."""


class Calibration(BaseModel):
    model_config = ConfigDict(frozen=True)

    temperatures: list[float]
    units: int
    """The validation split's independent blocks, images or objects."""
    accuracies: list[float]
    thresholds: list[list[float | None]]
    """For each of those accuracies, the least confidence to answer with at each level. None is never."""

    def thresholds_for(self, min_accuracy: float) -> list[float | None]:
        if not 0 < min_accuracy < 1:
            raise UserError(f"The minimum accuracy is a fraction between 0 and 1, such as 0.9, not {min_accuracy}.")
        rows = zip(self.accuracies, self.thresholds, strict=True)
        never: list[float | None] = [None] * len(self.temperatures)
        return next((row for accuracy, row in rows if accuracy >= min_accuracy - 1e-9), never)

    def accuracy_warning(self, min_accuracy: float) -> str | None:
        """Why nothing can be promised, if so."""
        if any(threshold is not None for threshold in self.thresholds_for(min_accuracy)):
            return None
        needed = math.ceil(math.log(RISK) / math.log(min_accuracy))
        if self.units <= needed + 1:
            return (
                f"There is too little validation data to promise an accuracy of {min_accuracy:g}, so nothing is "
                f"answered: {self.units} independent blocks, images or objects, where even a faultless model needs "
                f"about {needed}. Add labels, or raise data.split.val."
            )
        return (
            f"The {self.units} independent blocks, images or objects of the validation data cannot promise an accuracy "
            f"of {min_accuracy:g} at any level, so nothing is answered. Ask for less, or add validation data."
        )


def answered_levels(confidence: np.ndarray, thresholds: Sequence[float | None]) -> np.ndarray:
    """(levels, ...) to the finest level that is sure enough, or UNLABELLED. A class is no surer than its ancestors."""
    levels = np.full(confidence.shape[1:], UNLABELLED, dtype=np.int8)
    for level, (sure, threshold) in enumerate(zip(np.minimum.accumulate(confidence), thresholds, strict=True)):
        if threshold is not None:
            levels[sure >= threshold] = level
    return levels


def trusted_nodes(taxonomy: Taxonomy, classes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The node of each sample's class at its answered level."""
    nodes = np.full(levels.shape, UNLABELLED, dtype=np.int16)
    for level, members in enumerate(taxonomy.levels):
        np.copyto(nodes, np.array(members, dtype=np.int16)[classes[level]], where=levels == level)
    return nodes
