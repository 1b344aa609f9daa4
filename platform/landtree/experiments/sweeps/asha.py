"""Asynchronous successive halving (ASHA; Li et al. 2020), which stops the trials that fall behind."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np


@dataclass
class _Rung:
    epoch: float
    scores: dict[int, float] = field(default_factory=dict)
    """By trial number: the best score that the trial had when it reached this rung."""


class AshaPruner:
    """Decides as Ray Tune's `ASHAScheduler` does, but needs no Ray and can be refilled from stored trials.

    The rungs lie at `grace`, `grace × reduction`, `grace × reduction²` … epochs. A trial goes on from a rung if it
    is among the best `1 / reduction` of the trials that reached it earlier.
    """

    def __init__(self, max_epochs: int, grace: int, reduction: float) -> None:
        rung_count = int(np.log(max_epochs / grace) / np.log(reduction) + 1)
        self._rungs = [_Rung(grace * reduction**index) for index in range(rung_count)]
        self._percentile = (1 - 1 / reduction) * 100

    def report(self, trial_number: int, scores: Sequence[float]) -> bool:
        """Takes a trial's validation score of each epoch so far, and returns whether the trial should stop."""
        reached = [rung for rung in self._rungs if rung.epoch <= len(scores)]
        if not reached or trial_number in reached[-1].scores:
            return False
        rung = reached[-1]
        earlier_scores = list(rung.scores.values())
        rung.scores[trial_number] = max(scores)
        return bool(earlier_scores and max(scores) < np.nanpercentile(earlier_scores, self._percentile))

    def replay(self, trial_number: int, scores: Sequence[float]) -> None:
        """Fills the rungs with a stored trial's scores, epoch by epoch."""
        for epochs in range(1, len(scores) + 1):
            self.report(trial_number, scores[:epochs])
