"""The results of `tune`, `grid` and `report`."""

from typing import Any, NotRequired, TypedDict

from landtree.evaluation.results import Metrics

Params = dict[str, Any]
"""Settings by their dotted keys, such as `{"train.lr": 0.001}`."""


class TrialSummary(TypedDict):
    """One trial of a sweep."""

    number: int
    params: Params
    value: float | None
    """Its best validation score. None if it failed."""
    state: str
    """`complete`, `pruned`, `stopped` by the time limit, or `failed`."""
    epochs: int
    run_id: str | None
    error: str | None


class TuneResult(TypedDict):
    """The trials that `tune` ran, and the best one's registered model."""

    trials: list[TrialSummary]
    best: TrialSummary
    monitor: str
    """The metric that the trials are ranked by."""
    sweep_run_id: str | None
    """The MLflow run that is the parent of the trials' runs."""
    run_id: str
    model_uri: str
    val: Metrics | None
    test: Metrics | None
    job: str
    """The path of a job file with the best settings."""
    report: str
    """The path of the HTML page."""
    warnings: list[str]


class GridCell(TypedDict):
    """One combination of a grid's settings. A failed cell has an `error`, and no model or scores."""

    params: Params
    state: str
    """`complete` or `failed`."""
    run_id: str | None
    model_uri: str | None
    val: Metrics | None
    test: Metrics | None
    reused: bool
    folder: str | None
    """The name of its run's folder in the workspace."""
    error: str | None
    ground: str
    """A key of its data and split. Only cells with the same key are compared."""
    tuned: NotRequired[Params]
    """With `grid.sweep`: the settings that its sweep chose."""
    sweep: NotRequired[str]
    """With `grid.sweep`: the name of its sweep's folder in the workspace."""


class PlannedCell(TypedDict):
    """One combination of a grid's settings, in a dry run."""

    params: Params
    state: str
    """`complete` or `pending`."""
    run_id: None
    test: None


class SkippedCell(TypedDict):
    """A combination of settings that cannot run."""

    params: Params
    reason: str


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


class GridResult(GridComparison):
    """The cells that `grid` ran, and their comparison."""

    cells: list[GridCell]
    failed: int
    skipped: list[SkippedCell]
    excluded: int
    """How many combinations `grid.exclude` left out."""
    run_id: str
    """The MLflow run that is the parent of the cells' runs."""
    warnings: list[str]


class GridPlanResult(TypedDict):
    """What `grid` would run. It returns this with `dry_run`."""

    dry_run: bool
    cells: list[PlannedCell]
    stores: int
    """How many chip stores the cells need."""
    sweeps: int
    failed: int
    """Always 0."""
    report: None
    skipped: list[SkippedCell]
    excluded: int
    warnings: list[str]


class ReportResult(TypedDict):
    """The page that `report` wrote. The keys of `GridComparison` are present if it was made from a grid's folder."""

    kind: str
    """`run`, `sweep` or `grid`."""
    report: str
    """The path of the HTML page."""
    summary: NotRequired[list[GridRow]]
    differences: NotRequired[list[GridDifference]]
    verdicts: NotRequired[list[str]]
    tables: NotRequired[dict[str, str]]
