import pytest

from landtree import UserError
from landtree.runtime.parallel import _Signal, stream_tasks


def test_a_tasks_error_waits_for_the_tasks_before_it_and_no_others(monkeypatch):
    def messages(*_, ordered):
        yield from [(1, UserError("second")), (0, "a"), (2, "b"), (0, "c"), (0, _Signal.ENDED), (2, "d")]

    monkeypatch.setattr("landtree.runtime.parallel._messages", messages)
    arrived = []
    with pytest.raises(UserError, match="second"):
        for piece in stream_tasks(list, range(3)):
            arrived.append(piece)
    assert arrived == [(0, "a"), (2, "b"), (0, "c")]
