import pytest

from landtree import UserError
from landtree.errors import cause_of
from landtree.runtime.parallel import _Signal, map_tasks, stream_tasks


def test_a_tasks_error_waits_for_the_tasks_before_it_and_no_others(monkeypatch):
    def messages(*_, ordered):
        yield from [(1, UserError("second")), (0, "a"), (2, "b"), (0, "c"), (0, _Signal.ENDED), (2, "d")]

    monkeypatch.setattr("landtree.runtime.parallel._messages", messages)
    arrived = []
    with pytest.raises(UserError, match="second"):
        for piece in stream_tasks(list, range(3)):
            arrived.append(piece)
    assert arrived == [(0, "a"), (2, "b"), (0, "c")]


def test_a_workers_fault_is_told_in_its_own_words():
    with pytest.raises(ValueError) as raised:
        list(map_tasks(int, ["seven"]))
    assert cause_of(raised.value) == "ValueError: invalid literal for int() with base 10: 'seven'"
