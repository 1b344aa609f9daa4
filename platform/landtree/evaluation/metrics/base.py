"""What every metric provides, and the counts that it is given."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from landtree.evaluation.arithmetic import ratio


@dataclass(frozen=True)
class ClassCounts:
    """How many samples (pixels, images or objects) fall to each class of one level.

    Each array is shaped (..., classes) and holds floats. Leading axes, if there are any, are bootstrap draws or groups.
    A class's score is NaN where there is nothing to divide by.
    """

    hits: np.ndarray
    """The samples that have the class and are predicted as it: the true positives."""
    true: np.ndarray
    """The samples that have the class."""
    predicted: np.ndarray
    """The samples that are predicted as the class."""
    total: np.ndarray
    """The samples of which it is known whether they have the class. With one label a sample, all classes share it."""

    @property
    def precision(self) -> np.ndarray:
        """Each class's precision, or user's accuracy."""
        return ratio(self.hits, self.predicted)

    @property
    def recall(self) -> np.ndarray:
        """Each class's recall, or producer's accuracy."""
        return ratio(self.hits, self.true)

    @property
    def f1(self) -> np.ndarray:
        """Each class's F1 score."""
        return ratio(2 * self.hits, self.true + self.predicted)

    @property
    def iou(self) -> np.ndarray:
        """Each class's intersection over union."""
        return ratio(self.hits, self.true + self.predicted - self.hits)


class Metric:
    """A score of one level of the taxonomy, for which higher is better.

    It is computed from counts alone. Those add up over batches and workers, and resampling them gives the metric its
    confidence interval. Subclass this, and register the class with `register_metric`.
    """

    supports_multilabel: ClassVar[bool] = False
    """Whether the formula still holds if a sample has several classes. If not, multi-label jobs refuse the metric."""

    def compute(self, counts: ClassCounts) -> np.ndarray:
        """Computes the score. It must reduce the last axis only, since all bootstrap draws are given at once.

        Args:
            counts: The level's counts, each shaped (..., classes). Dividing by zero raises no warning here.

        Returns:
            The scores, shaped (...). NaN or an infinity is reported as None.
        """
        raise NotImplementedError
