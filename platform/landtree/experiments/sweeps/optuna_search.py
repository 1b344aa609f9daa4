"""Optuna's TPE over a sweep's ledger. The study is rebuilt for each proposal, so the ledger is its only memory."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import TrialState

from landtree.config.experiments import matches
from landtree.experiments.sweeps.space import Space
from landtree.experiments.sweeps.trials import Trial

# With n uniform numbers u, −ln u over its sum is uniform on the simplex.
_UNIT = FloatDistribution(1e-4, 1 - 1e-4)
_RANDOM_TRIALS = 6
_REDRAWS = 20
Point = dict[str, Any]


def _distributions(space: Space) -> dict[str, BaseDistribution]:
    found: dict[str, BaseDistribution] = {}
    for key, own in space.items():
        if own.kind == "simplex":
            found |= {f"{key}#{index}": _UNIT for index in range(own.values[0])}
        elif own.kind == "choice":
            found[key] = CategoricalDistribution(tuple(range(len(own.values))))
        else:
            low, high = own.values
            found[key] = (
                FloatDistribution(low, high, own.kind == "log") if own.is_continuous else IntDistribution(low, high)
            )
    return found


def values_at(space: Space, point: Point) -> dict[str, Any]:
    values = {}
    for key, own in space.items():
        if own.kind == "simplex":
            weights = -np.log([point[f"{key}#{index}"] for index in range(own.values[0])])
            values[key] = (weights / weights.sum()).tolist()
        else:
            values[key] = own.values[point[key]] if own.kind == "choice" else point[key]
    return values


def point_near(space: Space, values: dict[str, Any]) -> Point:
    """For the job's own values, which may lie outside the ranges. A value that is no choice is left out."""
    point: Point = {}
    for key, value in values.items():
        own = space[key]
        if own.kind == "choice":
            alike = [index for index, choice in enumerate(own.values) if matches(value, choice)]
            point |= {key: own.values.index(value) if value in own.values else alike[0]} if alike else {}
        elif own.kind == "simplex" and isinstance(value, list) and len(value) == own.values[0] and sum(value):
            draws = (math.exp(-weight * len(value) / sum(value)) for weight in value)
            point |= {f"{key}#{index}": min(max(draw, _UNIT.low), _UNIT.high) for index, draw in enumerate(draws)}
        elif isinstance(value, int | float) and own.kind != "simplex":
            clipped = min(max(value, own.values[0]), own.values[1])
            point[key] = float(clipped) if own.is_continuous else round(clipped)
    return point


def _study(space: Space, trials: Sequence[Trial], sampler: Any = None) -> optuna.Study:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study, distributions = optuna.create_study(direction="maximize", sampler=sampler), _distributions(space)
    for trial in trials:
        known: dict[str, Any] = {
            "params": trial.point,
            "distributions": {key: distributions[key] for key in trial.point},
        }
        if trial.state == "running":
            known["state"] = TrialState.RUNNING  # The sampler keeps its distance from these.
        elif trial.retry:
            continue
        else:
            known["value"] = trial.value or 0.0  # Settings that diverge are the worst, and to be avoided.
        study.add_trial(optuna.trial.create_trial(**known))
    return study


def propose(space: Space, trials: Sequence[Trial], seed: int) -> Point | None:
    """The next point. None when a space of choices and integers has no untried one left."""
    distributions, tried = _distributions(space), [trial.point for trial in trials]
    generator = np.random.default_rng([seed, len(trials)])
    with warnings.catch_warnings(action="ignore"):
        sampler = optuna.samplers.TPESampler(
            n_startup_trials=_RANDOM_TRIALS, multivariate=True, constant_liar=True, seed=int(generator.integers(2**31))
        )
        point = _study(space, trials, sampler).ask(distributions).params
    if point not in tried:
        return point
    # The same settings would give the same score, so any untried point is worth more.
    counts = [len(own.values) if own.kind == "choice" else own.values[-1] - own.values[0] + 1 for own in space.values()]
    for _ in range(_REDRAWS * len(trials) + 1000):
        draws = [int(generator.integers(count)) for count in map(int, counts)]
        for (key, own), draw in zip(space.items(), draws, strict=True):
            if own.kind in ("choice", "integer"):
                point[key] = draw if own.kind == "choice" else own.values[0] + draw
        if point not in tried:
            return point
    return None


def importances(space: Space, trials: Sequence[Trial]) -> dict[str, float]:
    """By PED-ANOVA, adding up to 1. Empty if the trials are too few or too alike to tell."""
    size = len(_distributions(space))
    scored = [trial for trial in trials if trial.value is not None and trial.state != "running"]
    scored = [trial for trial in scored if len(trial.point) == size]
    if len(scored) < 4 or len({trial.value for trial in scored}) < 2:
        return {}
    with warnings.catch_warnings(action="ignore"):
        evaluator = optuna.importance.PedAnovaImportanceEvaluator(target_quantile=0.3)
        found = optuna.importance.get_param_importances(_study(space, scored), evaluator=evaluator)
    return {key: sum(float(share) for name, share in found.items() if name.partition("#")[0] == key) for key in space}
