"""A run's record of each epoch, and what follows from it."""

from statistics import fmean
from typing import Any

from landtree.config.train import TrainConfig

History = list[dict[str, float]]
MONITORED = "val.monitored"
RESTING = "train.resting"
"""Marks an epoch that trained no classifier. It scores 0, and does not try the patience."""


def monitored_scores(history: History) -> list[float]:
    """Without a validation split, each epoch counts as better than the last."""
    return [0.0 if RESTING in record else record.get(MONITORED, float(epoch)) for epoch, record in enumerate(history)]


def is_finished(settings: TrainConfig, history: History) -> bool:
    if len(history) >= settings.epochs:
        return True
    scores = [score for score, record in zip(monitored_scores(history), history, strict=True) if RESTING not in record]
    return bool(scores and settings.patience and len(scores) - 1 - scores.index(max(scores)) >= settings.patience)


_STARVED, _LEAST_SECONDS = 0.2, 10


def throughput(history: History) -> dict[str, Any]:
    """The first epoch also loads the chips, so it counts only if it is the only one."""
    steady = history[1:] or history
    seconds = [record["train.seconds"] for record in steady]
    return {
        "chips_per_second": fmean((record["train.chips_per_second"] for record in steady), seconds),
        "share_waiting_for_data": fmean((record["train.share_waiting_for_data"] for record in steady), seconds),
        "seconds": sum(seconds),
    }


def data_wait_warnings(pace: dict[str, Any], streamed: bool, remote: bool, direct: bool = False) -> list[str]:
    if pace["share_waiting_for_data"] < _STARVED or pace["seconds"] < _LEAST_SECONDS:
        return []
    if direct:
        cure = "Trials and cells with one worker read the chip store at every step. Keep the workspace on a fast disk "
        cure += "that the nodes share, or set train.workers to 2, which keeps the chips in memory."
    elif streamed:
        cure = "The chips did not fit in Ray's object store, and were read again each epoch. Give the nodes a larger "
        cure += "--object-store-memory, add workers so that each has fewer chips, or take fewer data.bands"
        cure += "; or keep the workspace on a disk or in a bucket nearer to the nodes." if remote else "."
    else:
        cure = "The steps are so short that handing over a batch shows. Raise train.batch_size."
    return [f"Training waited for data {pace['share_waiting_for_data']:.0%} of the time. {cure}"]
