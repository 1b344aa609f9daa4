"""Spaces and the sampler, without Ray."""

import math

import numpy as np
import pytest

from landtree.config.space import SearchRange
from landtree.errors import ConfigError
from landtree.experiments.sweeps import optuna_search
from landtree.experiments.sweeps.space import current_values, search_space
from landtree.experiments.sweeps.trials import Trial
from tests.generated import load_job


def searched(space, count, score, seed=0):
    trials = []
    while len(trials) < count and (point := optuna_search.propose(space, trials, seed)) is not None:
        values = optuna_search.values_at(space, point)
        trials.append(Trial(len(trials), values, point, "complete", [score(values)]))
    return trials


def test_sahc_searches_the_papers_space_from_the_jobs_current_values(site, tree):
    job = load_job(site)
    space = search_space(job, tree)
    assert space == {
        "train.lr": SearchRange("log", (1e-6, 1e-3)),
        "train.weight_decay": SearchRange("log", (1e-6, 1e-3)),
        "model.method.consensus_weight": SearchRange("log", (1e-2, 1e2)),
        "model.method.level_weights": SearchRange("simplex", (3,)),
    }
    values = current_values(job, tree, space)
    assert (values["train.lr"], values["model.method.level_weights"]) == (0.03, [0.25, 0.25, 0.5])
    nearest = optuna_search.values_at(space, optuna_search.point_near(space, values))
    assert nearest["model.method.level_weights"] == pytest.approx([0.25, 0.25, 0.5])


def test_every_kind_of_range_stays_in_bounds():
    ranges = {"a": {"log": [1e-6, 1]}, "b": {"uniform": [-1, 1]}, "c": {"integer": [2, 5]}, "d": ["x", {"y": 1}]}
    space = {key: SearchRange.parse(key, given) for key, given in (ranges | {"e": {"simplex": 3}}).items()}
    proposals = [trial.params for trial in searched(space, 20, lambda values: values["b"])]
    assert all(
        1e-6 <= params["a"] <= 1 and -1 <= params["b"] <= 1 and params["d"] in ranges["d"] for params in proposals
    )
    assert all(type(params["c"]) is int and 2 <= params["c"] <= 5 for params in proposals)
    assert all(sum(params["e"]) == pytest.approx(1) and min(params["e"]) > 0 for params in proposals)


def test_the_simplex_is_sampled_evenly():
    space, draws = {"w": SearchRange("simplex", (3,))}, np.random.default_rng(0).random((4000, 3))
    firsts = [optuna_search.values_at(space, {f"w#{i}": u for i, u in enumerate(draw)})["w"][0] for draw in draws]
    assert np.mean(np.array(firsts) > 0.5) == pytest.approx(0.25, abs=0.02)


def test_the_sampler_learns_from_the_stored_trials_alone_and_finds_what_matters():
    space = {"lr": SearchRange("log", (1e-6, 1)), "idle": SearchRange("uniform", (0, 1))}
    trials = searched(space, 40, lambda values: math.exp(-abs(math.log10(values["lr"]) + 2)))
    # Random search would stay a median of 1.5 decades away.
    assert np.median([abs(math.log10(trial.params["lr"]) + 2) for trial in trials[20:]]) < 1.1
    assert optuna_search.propose(space, trials[:30], 0) == trials[30].point
    importance = optuna_search.importances(space, trials)
    assert importance["lr"] > importance["idle"] and sum(importance.values()) == pytest.approx(1)


def test_a_finite_space_repeats_no_trial():
    trials = searched(
        {"a": SearchRange("choice", ("x", "y")), "b": SearchRange("integer", (1, 4))}, 20, lambda params: params["b"]
    )
    assert sorted(tuple(trial.params.values()) for trial in trials) == [(a, b) for a in "xy" for b in (1, 2, 3, 4)]


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ({"train.lr": {"log": [0, 1]}}, "above 0"),
        ({"train.lr": {"lgo": [1e-3, 1]}}, "Did you mean 'log'"),
        ({"train.lr": {"uniform": [1, 0.1]}}, "the lower first"),
        ({"train.learning_rate": {"log": [1e-3, 1]}}, "train.learning_rate"),
        ({"train.epochs": {"uniform": [1, 5]}}, "train.epochs"),
        ({"train.monitor": ["oa", "miou"]}, "cannot be searched"),
        ({"model.method": ["flat", "sahx"]}, "Did you mean 'sahc'"),
    ],
)
def test_mistakes(site, tree, space, message):
    with pytest.raises(ConfigError, match=message):
        search_space(load_job(site).override({"tune.space": space}), tree)


@pytest.mark.parametrize("score", [0.3, -0.3])
def test_a_trial_that_diverged_counts_as_the_worst(score):
    space = {"train.lr": SearchRange("log", (1e-4, 1.0))}
    good = Trial(0, {}, {"train.lr": 1e-3}, "complete", [score])
    diverged = Trial(1, {}, {"train.lr": 0.9}, "failed")
    study = optuna_search._build_study(space, [good, diverged])
    assert study.best_params == {"train.lr": 1e-3}
