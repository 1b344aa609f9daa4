from types import SimpleNamespace

import numpy as np
import pytest

from landtree.experiments.sweeps.asha import AshaPruner


def test_a_trial_is_judged_only_at_a_rung_and_by_its_best_epoch():
    pruner = AshaPruner(max_epochs=8, grace=2, reduction=2)
    pruner.replay(0, [0.5, 0.6, 0.7, 0.8])
    assert [pruner.report(1, [0.1] * epochs) for epochs in (1, 2)] == [False, True]
    scores = [0.7, 0.1, 0.1, 0.1]
    assert [pruner.report(2, scores[:epochs]) for epochs in (1, 2, 3, 4)] == [False, False, False, True]


@pytest.mark.long
@pytest.mark.parametrize(("max_epochs", "grace", "reduction"), [(20, 5, 3), (9, 1, 3), (12, 1, 1.3), (4, 4, 2)])
def test_decisions_are_those_of_ray_tunes_scheduler(max_epochs, grace, reduction):
    from ray.tune.schedulers import ASHAScheduler

    pruner = AshaPruner(max_epochs, grace, reduction)
    scheduler = ASHAScheduler("epoch", "score", "max", max_epochs, grace, reduction, stop_last_trials=False)
    rng = np.random.default_rng(0)
    histories = {number: [] for number in range(30)}
    for number in histories:
        scheduler.on_trial_add(None, SimpleNamespace(trial_id=number))

    stops = 0
    # The trials take turns at random, as they do when several run at once. Rounded scores make ties.
    for number in rng.permutation(np.repeat(list(histories), max_epochs)).tolist():
        scores = histories[number]
        scores.append(round(rng.random(), 1))
        result = {"epoch": len(scores), "score": max(scores)}
        expected = scheduler.on_trial_result(None, SimpleNamespace(trial_id=number), result) == "STOP"
        assert pruner.report(number, scores) == expected
        stops += expected
    assert stops > 5
