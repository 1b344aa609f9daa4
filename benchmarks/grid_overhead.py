"""The driver's memory over a grid of tiny cells, and the time that a cell adds to its training."""

import statistics
import sys
import time
from pathlib import Path

import psutil
import torch

import landtree
from benchmarks.harness import Trial
from benchmarks.sites import tiny_job
from landtree.utils import progress
from tests.generated import store_of, trainer_of


class Watcher:
    """A display that notes the time and the memory as each cell ends."""

    def __init__(self) -> None:
        self.seen: dict[int, tuple[float, float]] = {}

    def show(self, stage: str, done: int, total: int | None, detail: str) -> None:
        if stage == "Running the grid":
            self.seen[done] = time.perf_counter(), psutil.Process().memory_info().rss / 2**20

    def warn(self, message: str) -> None:
        print(message, file=sys.stderr)

    relay = warn


def bare_seconds(job: landtree.Job, folder: Path) -> float:
    """The same training, testing and saving on one core, without Ray or MLflow."""
    torch.set_num_threads(1)
    store, times = store_of(job, folder), []
    for number in range(21):
        started = time.perf_counter()
        trainer_of(job, store, folder / f"bare-{number}").fit()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def measure(trial: Trial) -> dict:
    cells, folder = trial.size or 500, trial.folder
    job, watcher = tiny_job(folder), Watcher()
    axes = {"model.method": ["flat", "multihead", "sahc", "bhccm"], "train.seed": list(range(cells // 4))}
    started = time.perf_counter()
    with progress.shown_on(watcher):
        result = landtree.grid(job.override({"grid": axes}), workspace=folder / "workspace")
    seconds, after = time.perf_counter() - started, psutil.Process().memory_info().rss / 2**20
    marks = sorted(watcher.seen)
    first, last = marks[len(marks) // 10], marks[-1]
    per_cell, bare = (watcher.seen[last][0] - watcher.seen[first][0]) / (last - first), bare_seconds(job, folder)
    return {
        "cells": len(result["cells"]),
        "failed": result["failed"],
        "seconds": seconds,
        "seconds_per_cell": per_cell,
        "bare_seconds_per_cell": bare,
        "ratio": bare / per_cell,
        "driver_mb": {mark: round(watcher.seen[mark][1]) for mark in [*marks[first :: len(marks) // 5], last]},
        "driver_mb_after_report": round(after),
    }
