"""Reading the fixtures in `v1/`, which the released code wrote from generated data."""

import fcntl
import json
import os
import shutil
import tarfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest

V1 = Path(__file__).with_name("v1")

# The keys of stores, runs and maps hash the absolute path, size and modification time of each input, and MLflow
# stores absolute paths too. So the fixtures were made in this folder, and tests of keys unpack them there again.
HOME = Path("/tmp/landtree-release-v1")
MODIFIED = 1_700_000_000

# On the machine that recorded the numbers, a change that keeps behaviour keeps every bit of them.
EXACT = os.environ.get("LANDTREE_TEST_EXACT") == "1"


@cache
def recorded(name):
    return json.loads((V1 / f"{name}.json").read_text())


def unpack(name, folder):
    with tarfile.open(V1 / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@contextmanager
def home_with(*archives):
    """`HOME` with only these archives in it. Other processes and checkouts wait for their turn."""
    lock = HOME.with_suffix(".lock")
    if not lock.exists():  # Another user's file can be locked, but not touched.
        lock.touch()
    with lock.open() as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        shutil.rmtree(HOME, ignore_errors=True)  # A killed test may have left it.
        HOME.mkdir()
        try:
            for name in archives:
                unpack(name, HOME)
            yield HOME
        finally:
            shutil.rmtree(HOME)


def written_in(folder):
    """The files that are no longer as they were unpacked, apart from empty ones such as locks."""
    files = [file for file in sorted(folder.rglob("*")) if file.is_file()]
    return [file for file in files if file.stat().st_size and file.stat().st_mtime != MODIFIED]


def losses_and_scores(epochs):
    """Of a run's log, the numbers that a seed decides, each as a list over the epochs."""
    names = [name for name in epochs[-1] if name in ("train.loss", "train.lr") or name.startswith("val.")]
    return {name: [epoch[name] for epoch in epochs] for name in names}


def assert_same_training(found, expected, exact=EXACT):
    """Takes two results of `losses_and_scores`. `found` may have further names."""
    for name, values in expected.items():
        if exact:
            assert found[name] == values, name
        elif name.startswith("train."):
            assert found[name] == pytest.approx(values, rel=2e-3), name
        else:  # Scores count answers, and another CPU's rounding may turn a few close ones.
            assert found[name] == pytest.approx(values, abs=0.03), name


def assert_keeps(found, expected):
    """Every recorded entry is still there, with its value. New entries are welcome."""
    assert expected
    missing = sorted(expected.keys() - found.keys())
    assert not missing, f"The release had these: {missing}"
    changed = {name: (value, found[name]) for name, value in expected.items() if found[name] != value}
    assert not changed, f"These changed (released, now): {changed}"
