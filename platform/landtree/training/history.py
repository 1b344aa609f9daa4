"""A run's record of each epoch, and what follows from it."""

from landtree.config.train import Train

History = list[dict[str, float]]
MONITORED = "val.monitored"


def scores_of(history: History) -> list[float]:
    """Without a validation split, each epoch counts as better than the last."""
    return [record.get(MONITORED, float(epoch)) for epoch, record in enumerate(history)]


def is_over(settings: Train, history: History) -> bool:
    if len(history) >= settings.epochs:
        return True
    scores = scores_of(history)
    return bool(scores and settings.patience and len(scores) - 1 - scores.index(max(scores)) >= settings.patience)
