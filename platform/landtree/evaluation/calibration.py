"""Fitting temperatures and thresholds to validation samples, and measuring how well they hold."""

import math
from typing import Any

import numpy as np
import torch

from landtree.evaluation.evaluator import EvaluationState, Samples, conclude, samples_of
from landtree.evaluation.intervals import MOST_GROUPS, to_json_numbers
from landtree.evaluation.selective_metrics import trust_scores, trust_sums
from landtree.models.model import Model
from landtree.models.postprocess.calibration import ACCURACIES, RISK, Calibration, answered_levels
from landtree.models.postprocess.prediction import apply_temperature
from landtree.models.postprocess.tree_decoding import decode

_BINS, _CANDIDATES = 15, 40
_HOTTEST = 50
_CURVE = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99)


class Judged:
    """Samples with their decoded classes: each level's confidence at any temperature, and whether it was right."""

    def __init__(self, model: Model, samples: Samples) -> None:
        self.samples, self.taxonomy, self.several = samples, model.taxonomy, model.description.multilabel
        if not self.several:
            self.classes = decode(self.taxonomy, samples.scores, model.decoding).T
            self.truth = self.taxonomy.classes_of_label.T[:, samples.labels]

    def confidence(self, level: int, temperature: float) -> np.ndarray:
        scores = apply_temperature(self.samples.scores[level], temperature, self.several)
        chosen = scores if self.several else scores.gather(1, self.classes[level][:, None])[:, 0]
        return chosen.exp().clamp_max(1).numpy()

    def cases(self, level: int, temperature: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where the truth is known: the probability that was given, whether it came true, and the case's weight."""
        if self.several:
            truth = self.samples.labels[:, self.taxonomy.levels[level]]
            outcome, weights = truth > 0, np.ones(truth.shape)
        else:
            truth = self.truth[level]
            outcome, weights = truth == self.classes[level].numpy(), self.samples.weights
        return self.confidence(level, temperature)[truth >= 0], outcome[truth >= 0], weights[truth >= 0]

    def error(self, level: int, temperature: float) -> float | None:
        """The expected calibration error, over bins of equal width."""
        confidence, outcome, weights = self.cases(level, temperature)
        bins = np.minimum((confidence * _BINS).astype(int), _BINS - 1)
        gaps = np.bincount(bins, weights * (confidence - outcome))
        return float(np.abs(gaps).sum() / weights.sum()) if len(weights) else None

    def temperature(self, level: int) -> float:
        """The one under which the confidence best tells right from wrong."""
        from scipy.optimize import minimize_scalar

        def loss(logarithm: float) -> float:
            confidence, outcome, weights = self.cases(level, math.exp(logarithm))
            # Platt's targets keep a small faultless sample from asking for certainty.
            right, wrong = outcome.sum(), (~outcome).sum()
            targets = np.where(outcome, (right + 1) / (right + 2), 1 / (wrong + 2))
            confidence = confidence.astype(float).clip(1e-7, 1 - 1e-7)
            return -float(weights @ (targets * np.log(confidence) + (1 - targets) * np.log1p(-confidence)))

        bound = math.log(_HOTTEST)
        best = minimize_scalar(loss, bounds=(-bound, bound), method="bounded", options={"xatol": 0.02})
        return math.exp(best.x) if best.fun < loss(0) else 1.0


def lowest_accuracy(right: np.ndarray, answered: np.ndarray) -> np.ndarray:
    """(units, choices) to a one-sided bound on each choice's accuracy, with the unit as the independent draw.

    It is Student's bound for a ratio, after adding a unit of the usual size that is all wrong. That unit gives a
    faultless sample the binomial's margin, which Student's alone would make zero.
    """
    from scipy.special import stdtrit

    total = np.maximum(answered.sum(0), 1e-12)
    usual = np.maximum(np.square(answered).sum(0) / total, 1e-12)
    count = np.maximum(total / usual, 1)
    accuracy = right.sum(0) / (total + usual)
    squares = np.square(right - accuracy * answered).sum(0) + np.square(accuracy * usual)
    return accuracy - stdtrit(count, 1 - RISK) * np.sqrt(squares * (count + 1) / count) / (total + usual)


def thresholds(confidence: np.ndarray, right: np.ndarray, units: np.ndarray, weights: np.ndarray) -> list[list[Any]]:
    """For each accuracy and level, the least confidence whose answers reach that accuracy, or None.

    `confidence` and `right` are (levels, samples). A level answers only what no finer one does, and must pass alone.
    """
    table: list[list[Any]] = [[None] * len(confidence) for _ in ACCURACIES]
    if not len(units):
        return table
    groups, unanswered = np.unique(units % MOST_GROUPS, return_inverse=True)[1], np.ones((len(table), len(units)), bool)
    for level, sure in reversed(list(enumerate(np.minimum.accumulate(confidence)))):
        candidates = np.unique(np.quantile(sure, np.arange(_CANDIDATES) / _CANDIDATES, method="lower"))
        places = groups * len(candidates) + np.searchsorted(candidates, sure, side="right") - 1
        bounds, size = np.empty(0), (groups.max() + 1) * len(candidates)
        for row, accuracy in enumerate(ACCURACIES):
            if not row or table[row][level + 1 :] != table[row - 1][level + 1 :]:
                sums = (np.bincount(places, weights * unanswered[row] * own, size) for own in (right[level], 1))
                bounds = lowest_accuracy(
                    *(own.reshape(-1, len(candidates))[:, ::-1].cumsum(1)[:, ::-1] for own in sums)
                )
            if (bounds >= accuracy).any():
                table[row][level] = float(candidates[np.argmax(bounds >= accuracy)])
                unanswered[row] &= sure < table[row][level]
    return table


@torch.inference_mode()
def calibrate(model: Model, samples: Samples) -> Calibration:
    judged = Judged(model, samples)
    temperatures = [judged.temperature(level) for level in range(model.taxonomy.depth)]
    if judged.several:
        return Calibration(temperatures=temperatures, units=len(np.unique(samples.units)), accuracies=[], thresholds=[])
    leaves = judged.truth[-1] >= 0
    confidence = np.stack([judged.confidence(*pair) for pair in enumerate(temperatures)])[:, leaves]
    right, units = (judged.truth == judged.classes.numpy())[:, leaves], samples.units[leaves]
    table = thresholds(confidence, right, units, samples.weights[leaves])
    return Calibration(
        temperatures=temperatures, units=len(np.unique(units)), accuracies=[*ACCURACIES], thresholds=table
    )


@torch.inference_mode()
def reliability(model: Model, samples: Samples) -> dict[str, Any]:
    """Each level's calibration error `before` and `after`, and the `curve` of accuracy against detail."""
    judged, calibration = Judged(model, samples), model.description.calibration
    levels = list(enumerate(model.temperatures))
    found = {"before": [judged.error(level, 1) for level, _ in levels], "after": [judged.error(*own) for own in levels]}
    if judged.several or calibration is None:
        return found | {"curve": []}
    confidence, curve = np.stack([judged.confidence(*own) for own in levels]), []
    for accuracy in _CURVE:
        answered = answered_levels(confidence, calibration.thresholds_for(accuracy))
        sums = samples.weights @ trust_sums(model.taxonomy, samples.labels, judged.classes.numpy(), answered)
        curve.append(
            {"min_accuracy": accuracy} | {name: to_json_numbers(own) for name, own in trust_scores(sums).items()}
        )
    return found | {"curve": curve}


def calibrate_and_score(model: Model, val: EvaluationState | None, test: EvaluationState | None) -> dict[str, Any]:
    """Calibrates a trained model in place, and gives its `val`, `test` and `calibration`."""
    found = {"val": val, "test": test}
    samples = {split: samples_of(model, own) for split, own in found.items() if own}
    scores: dict[str, Any] = {split: own and conclude(model, own) for split, own in found.items()}
    if not val:
        return scores | {"calibration": None}
    calibration = calibrate(model, samples["val"])
    model.description = model.description.model_copy(update={"calibration": calibration})
    measured = {split: reliability(model, own) for split, own in samples.items()}
    return scores | {"calibration": {"temperatures": calibration.temperatures, "units": calibration.units, **measured}}
