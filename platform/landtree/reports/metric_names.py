"""Which metrics a report shows, and what it calls them."""

from collections.abc import Iterable, Mapping
from typing import Any

from landtree.evaluation.metrics.summary import extra_metric_names
from landtree.utils.formatting import METRIC_NAMES


def list_metrics(levels: Iterable[Mapping[str, Any]]) -> list[str]:
    """Returns the standard metrics, followed by those that a job added to any of these levels' scores."""
    added = [name for level in levels for name in extra_metric_names(level)]
    return list(dict.fromkeys([*METRIC_NAMES, *added]))


def metric_title(name: str) -> str:
    """Returns a standard metric's usual spelling, such as `mIoU`, and any other's registered name."""
    return METRIC_NAMES.get(name, name)
