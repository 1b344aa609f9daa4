"""The comparison of a grid's cells, as `grid` and `report` return it."""

from typing import Any, TypedDict

Params = dict[str, Any]
"""Settings by their dotted keys, such as `{"train.lr": 0.001}`."""


class ScoreSpread(TypedDict):
    """One score over several seeds."""

    mean: float
    sd: float | None
    """The sample's standard deviation. None for one seed."""


class GridRow(TypedDict):
    """The test scores of the cells that differ only in their seeds."""

    params: Params
    ground: str
    """A key of their data and split."""
    seeds: int
    levels: list[dict[str, ScoreSpread | None]]
    """For each level, the scores by metric."""
    parameters: float | None
    chips_per_second: float | None


class GridDifference(TypedDict):
    """A row's test score less the baseline's, paired by seed."""

    params: Params
    baseline: Params
    level: int
    """Counted from 1."""
    metric: str
    seeds: int
    mean: float
    low: float | None
    high: float | None
    """With `low`, the 95 % interval. None if the seeds show no spread."""
    verdict: str
    """`better`, `worse` or `undecided`."""


class GridComparison(TypedDict):
    """The comparison of a grid's cells."""

    summary: list[GridRow]
    differences: list[GridDifference]
    verdicts: list[str]
    """A sentence for each row and its baseline."""
    report: str
    """The path of the HTML page."""
    tables: dict[str, str]
    """The paths of the tables, by names such as `table.csv`."""
