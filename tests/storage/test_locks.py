"""The lock in a bucket, with threads as machines."""

import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from landtree.errors import ExecutionError
from landtree.storage import locks
from landtree.storage.locks import leased


@pytest.fixture
def lock(bucket, monkeypatch):
    monkeypatch.setattr(locks, "SECONDS_BETWEEN_RENEWALS", 0.1)
    return bucket / ".lock"


def test_machines_take_turns_however_long_each_works(lock):
    inside, crowd, together = [], [], threading.Barrier(4)

    def work(machine):
        together.wait()
        with leased(lock, machine, list):
            inside.append(machine)
            time.sleep(2.5 if not crowd else 0.05)  # Longer than a lease lasts without renewal.
            crowd.append(len(inside))
            inside.remove(machine)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, "abcd"))
    assert crowd == [1] * 4 and not lock.is_file()


@pytest.mark.parametrize(("machine", "waits"), [("same", False), ("other", True)])
def test_the_lease_of_a_dead_process_is_taken_over(lock, machine, waits):
    lock.write_bytes(json.dumps({"machine": "same", "holder": "dead"}).encode())
    waited = []
    with leased(lock, machine, lambda: waited.append(True)):
        assert json.loads(lock.read_bytes())["holder"] != "dead"
    assert bool(waited) == waits


def test_a_holder_that_was_taken_for_dead_says_so(lock, caplog):
    with pytest.raises(ExecutionError, match="Another machine took over"), leased(lock, "a", list):
        for _ in range(200):
            lock.write_bytes(json.dumps({"machine": "b", "holder": "new"}).encode())
            if "took over" in caplog.text:
                break
            time.sleep(0.05)
    assert json.loads(lock.read_bytes())["holder"] == "new"
