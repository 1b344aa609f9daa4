"""A run's record of each epoch, and what follows from it."""

from landtree.config.train import Train

History = list[dict[str, float]]
MONITORED = "val.monitored"
RESTING = "train.resting"
"""Marks an epoch that trained no classifier. It scores 0, and does not try the patience."""


def scores_of(history: History) -> list[float]:
    """Without a validation split, each epoch counts as better than the last."""
    return [0.0 if RESTING in record else record.get(MONITORED, float(epoch)) for epoch, record in enumerate(history)]


def is_over(settings: Train, history: History) -> bool:
    if len(history) >= settings.epochs:
        return True
    scores = [score for score, record in zip(scores_of(history), history, strict=True) if RESTING not in record]
    return bool(scores and settings.patience and len(scores) - 1 - scores.index(max(scores)) >= settings.patience)
