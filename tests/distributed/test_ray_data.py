import os
import time
from contextlib import closing

import pytest

from landtree import UserError
from landtree.distributed.driver_actor import DriverNodeActor
from landtree.distributed.ray_data import RayExecutor, _Signal
from landtree.distributed.session import ensure_ray
from landtree.errors import ExecutionError, describe_error


def test_a_tasks_error_waits_for_the_tasks_before_it_and_no_others(monkeypatch):
    def messages(*_, ordered):
        yield from [(1, UserError("second")), (0, "a"), (2, "b"), (0, "c"), (0, _Signal.ENDED), (2, "d")]

    monkeypatch.setattr("landtree.distributed.ray_data._run_pipeline", messages)
    arrived = []
    with pytest.raises(UserError, match="second"):
        for piece in RayExecutor().stream(list, range(3)):
            arrived.append(piece)
    assert arrived == [(0, "a"), (2, "b"), (0, "c")]


@pytest.mark.ray
def test_a_workers_fault_is_told_in_its_own_words():
    with pytest.raises(ValueError) as raised:
        list(RayExecutor().map(int, ["seven"]))
    assert describe_error(raised.value) == "ValueError: invalid literal for int() with base 10: 'seven'"


@pytest.mark.ray
def test_a_long_wait_is_no_fault_unless_the_user_sets_rays_limit(monkeypatch):
    ensure_ray()
    from ray.data import DataContext
    from ray.data.exceptions import ExecutionTimeoutError

    monkeypatch.setattr(DataContext.get_current(), "execution_no_progress_timeout_s", 0.2)
    assert list(RayExecutor().map(time.sleep, [1])) == [None]
    monkeypatch.setenv("RAY_DATA_EXECUTION_NO_PROGRESS_TIMEOUT_S", "0.2")
    with pytest.raises(ExecutionTimeoutError):
        list(RayExecutor().map(time.sleep, [1]))


@pytest.mark.ray
def test_workers_feed_one_actor_and_learn_of_its_errors_and_its_death(tmp_path):
    class Adder:
        total = 0

        def __call__(self, amount):
            if amount < 0:
                raise UserError("No debts.")
            self.total += amount
            return os.getpid(), self.total

        def close(self):
            (tmp_path / "total").write_text(str(self.total))

    ensure_ray()
    with closing(DriverNodeActor(Adder())) as actor:
        answers = list(RayExecutor().stream(actor.map, [[1] * 20, [100] * 20]))
        (pid,) = {pid for _, (pid, _) in answers}
        totals = [total for number, (_, total) in answers if number == 0]
        assert pid != os.getpid() and len(answers) == 40 and totals == sorted(set(totals))
        with pytest.raises(UserError, match=r"^No debts\.$"):
            list(RayExecutor().stream(actor.map, [[-1]]))
    assert (tmp_path / "total").read_text() == "2020"
    with pytest.raises(ExecutionError, match="writes the results died"):
        list(actor.map([1]))
