"""The lock in a bucket, with threads as machines."""

import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from landtree.errors import ExecutionError
from landtree.storage import lease
from landtree.storage.lease import hold_lease


@pytest.fixture
def lock(bucket, monkeypatch):
    monkeypatch.setattr(lease, "SECONDS_BETWEEN_RENEWALS", 0.1)
    return bucket / ".lock"


@pytest.mark.long
def test_machines_take_turns_however_long_each_works(lock):
    holders = []
    holder_counts = []
    start = threading.Barrier(4)

    def work(machine):
        start.wait()
        with hold_lease(lock, machine, list):
            holders.append(machine)
            time.sleep(2.5 if not holder_counts else 0.05)  # Longer than a lease lasts without renewal.
            holder_counts.append(len(holders))
            holders.remove(machine)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, "abcd"))
    assert holder_counts == [1] * 4 and not lock.is_file()


@pytest.mark.parametrize(("machine", "waits"), [("same", False), ("other", True)])
def test_the_lease_of_a_dead_process_is_taken_over(lock, machine, waits):
    lock.write_bytes(json.dumps({"machine": "same", "holder": "dead"}).encode())
    waited = []
    with hold_lease(lock, machine, lambda: waited.append(True)):
        assert json.loads(lock.read_bytes())["holder"] != "dead"
    assert bool(waited) == waits


def test_a_holder_that_was_taken_for_dead_says_so(lock, caplog):
    with pytest.raises(ExecutionError, match="Another machine took over"), hold_lease(lock, "a", list):
        for _ in range(200):
            lock.write_bytes(json.dumps({"machine": "b", "holder": "new"}).encode())
            if "took over" in caplog.text:
                break
            time.sleep(0.05)
    assert json.loads(lock.read_bytes())["holder"] == "new"
