import pytest

from landtree.training.history import data_wait_warnings, throughput


def epoch(waiting):
    return {"train.chips_per_second": 100, "train.share_waiting_for_data": waiting, "train.seconds": 60}


def test_a_starved_run_is_told_what_to_change_but_not_for_loading_its_chips_once():
    assert data_wait_warnings(throughput([epoch(0.9), epoch(0.01)]), streamed=False, remote=False) == []
    starved = throughput([epoch(0.9), epoch(0.5)])
    assert (
        "50%" in data_wait_warnings(starved, True, True)[0]
        and "--object-store-memory" in data_wait_warnings(starved, True, True)[0]
    )
    assert "train.batch_size" in data_wait_warnings(starved, False, False)[0]
    assert "train.workers to 2" in data_wait_warnings(starved, True, True, direct=True)[0]


def test_the_share_is_of_all_the_time_so_one_long_stall_is_not_averaged_away():
    quick = {"train.chips_per_second": 100, "train.share_waiting_for_data": 0, "train.seconds": 10}
    stalled = {"train.chips_per_second": 10, "train.share_waiting_for_data": 0.9, "train.seconds": 100}
    pace = throughput([quick, stalled, *[quick] * 8])
    assert pace == pytest.approx({"chips_per_second": 9000 / 180, "share_waiting_for_data": 90 / 180, "seconds": 180})
    assert "50%" in data_wait_warnings(pace, streamed=True, remote=True)[0]
