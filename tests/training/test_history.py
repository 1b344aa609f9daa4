"""What follows from a run's history: its speed, and the warning that it waited for data."""

import pytest

from landtree.training.history import data_wait_warnings, throughput


def epoch(waiting_share):
    return {"train.chips_per_second": 100, "train.share_waiting_for_data": waiting_share, "train.seconds": 60}


def test_loading_the_chips_once_is_no_reason_to_warn():
    assert data_wait_warnings(throughput([epoch(0.9), epoch(0.01)]), streamed=False, remote=False) == []


@pytest.mark.parametrize(
    ("loading", "cure"),
    [
        ({"streamed": True, "remote": True}, "--object-store-memory"),
        ({"streamed": False, "remote": False}, "train.batch_size"),
        ({"streamed": True, "remote": True, "direct": True}, "train.workers=2"),
    ],
)
def test_a_starved_run_is_told_what_to_change(loading, cure):
    (warning,) = data_wait_warnings(throughput([epoch(0.9), epoch(0.5)]), **loading)
    assert "50%" in warning
    assert cure in warning


def test_the_share_is_of_all_the_time_so_one_long_stall_is_not_averaged_away():
    quick = {"train.chips_per_second": 100, "train.share_waiting_for_data": 0, "train.seconds": 10}
    stalled = {"train.chips_per_second": 10, "train.share_waiting_for_data": 0.9, "train.seconds": 100}
    speed = throughput([quick, stalled, *[quick] * 8])
    assert speed == pytest.approx({"chips_per_second": 9000 / 180, "share_waiting_for_data": 90 / 180, "seconds": 180})
    assert "50%" in data_wait_warnings(speed, streamed=True, remote=True)[0]
