"""Writing the page of a run, a sweep or a grid, and a grid's tables."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from itertools import groupby
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from landtree.errors import UserError
from landtree.evaluation.metrics import finest_score
from landtree.reports import charts
from landtree.reports.class_views import MOST_CLASSES, Matrix, shade
from landtree.reports.comparison import Row, differences, headlines, rows_of
from landtree.reports.formats import as_csv, as_latex, as_markdown
from landtree.reports.results import GridComparison
from landtree.reports.run_view import run_view
from landtree.reports.tables import Cell, Score, Table, class_tables, difference_tables, score_tables
from landtree.storage.files import write_bytes
from landtree.storage.paths import Location
from landtree.storage.workspace import Workspace
from landtree.taxonomy.entries import path_text
from landtree.training.history import MONITORED
from landtree.training.run_folder import RunFolder, StateFolder
from landtree.utils import progress
from landtree.utils.formatting import METRIC_NAMES, format_params, format_value, short_key

PAGE_FILE = "report.html"
_MOST_DETAILED, _MOST_CURVES, _MOST_SWEEPS = 12, 10, 12


def report_run(folder: RunFolder, page: Location | None = None) -> Location:
    view = run_view(folder)
    return _write("run.html", page or folder.path / PAGE_FILE, name=view["description"].job["name"], run=view)


def report_sweep(folder: StateFolder, page: Location | None = None) -> Location:
    sweep = _sweep_view(folder)
    winner = RunFolder(folder.path / "trials" / f"{sweep['best']:04d}")
    run = run_view(winner) if winner.read("outcome") else None
    return _write("sweep.html", page or folder.path / PAGE_FILE, name=sweep["name"], sweep=sweep, run=run)


def report_grid(folder: StateFolder, page: Location | None = None) -> GridComparison:
    """The tables are written beside the page."""
    progress.show("Writing the report")
    grid, page, workspace = folder.read("grid"), page or folder.path / PAGE_FILE, Workspace(folder.path.parent.parent)
    runs = [(cell, RunFolder(workspace.run(cell["folder"]))) for cell in grid["cells"] if cell["state"] == "complete"]
    if gone := next((run for _, run in runs if not (run.path / "outcome.json").is_file()), None):
        raise UserError(f"{gone.path} is no longer a finished run. Run the grid again.")
    rows = rows_of(runs)
    summary, found = [row.summary() for row in rows], differences(rows, grid["baseline"])
    tables = {"table": score_tables(summary), "differences": difference_tables(found), "classes": class_tables(rows)}
    # A page of the user's naming may share its folder with other files.
    prefix, files = "" if page.name == PAGE_FILE else f"{page.stem}-", {}
    for name, own in tables.items():
        for suffix, write in (("csv", as_csv), ("md", as_markdown), ("tex", as_latex)):
            files[f"{name}.{suffix}"] = file = page.with_name(f"{prefix}{name}.{suffix}")
            # Without the byte order mark, Excel misreads names beyond ASCII.
            write_bytes(file, write(own).encode("utf-8-sig" if suffix == "csv" else "utf-8"), durable=False)
    verdicts, monitor = headlines(found, grid["monitor"]), grid["monitor"]
    grounds = defaultdict(list)
    for row in sorted(rows, key=lambda row: -spread.mean if (spread := row.finest("val", monitor)) else 0):
        grounds[row.ground].append(row)
    share = max(1, _MOST_DETAILED // max(1, len(grounds)))
    sweeps = {cell["sweep"]: cell["params"] for cell in reversed(grid["cells"]) if cell.get("sweep")}
    _write(
        "grid.html",
        page,
        name=grid["name"],
        grid=grid,
        tables=tables,
        verdicts=verdicts,
        rows=len(rows),
        charts=[_ground_charts(members, monitor) for members in list(grounds.values())[:_MOST_DETAILED]],
        details=[
            _detail(row, monitor) for members in list(grounds.values())[:_MOST_DETAILED] for row in members[:share]
        ],
        sweeps=[
            (params, _sweep_view(StateFolder(workspace.sweep(key))))
            for key, params in list(reversed(sweeps.items()))[:_MOST_SWEEPS]
        ],
    )
    paths = {name: str(file) for name, file in files.items()}
    result: Any = {"summary": summary, "differences": found, "verdicts": verdicts, "report": str(page), "tables": paths}
    return result


def _ground_charts(rows: Sequence[Row], monitor: str) -> list[tuple[str, str]]:
    name, drawn = f"finest-level {METRIC_NAMES[monitor]}", []
    lines = {
        format_params(row.params): list(filter(None, map(_curve, row.folders.values()))) for row in rows[:_MOST_CURVES]
    }
    if any(lines.values()):
        drawn.append(("Learning curves", charts.curves(lines, f"Validation {name}")))
    for fact, cost in (("parameters", "Parameters"), ("chips_per_second", "Chips predicted a second")):
        pairs = {format_params(row.params): (row.fact(fact), row.finest("test", monitor)) for row in rows}
        if points := {key: (x, score) for key, (x, score) in pairs.items() if x and score}:
            drawn.append((f"Score against {cost.lower()}", charts.trade_off(points, cost, f"Test {name}")))
    return drawn


def _curve(folder: RunFolder) -> list[float]:
    return [record[MONITORED] for record in folder.read("history").get("epochs", []) if MONITORED in record]


def _detail(row: Row, monitor: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Of the seed that is best on validation data."""
    seeds = max(row.outcomes, key=lambda own: finest_score(val, monitor) if (val := row.outcomes[own]["val"]) else 0)
    return row.params, run_view(row.folders[seeds])


def _sweep_view(folder: StateFolder) -> dict[str, Any]:
    sweep = folder.read("sweep")
    if not sweep:
        raise UserError(f"{folder.path} holds no finished sweep. Run its command again.")
    label, space = f"Validation {METRIC_NAMES[sweep['monitor']]}", sweep["space"]
    trials = sorted(sweep["trials"], key=lambda trial: 1 if trial["value"] is None else -trial["value"])
    rows: list[list[Cell]] = [
        [
            trial["number"],
            trial["state"],
            trial["epochs"],
            None
            if trial["value"] is None
            else Score(trial["value"], rank=1 if trial["number"] == sweep["best"] else None),
            *(format_value(trial["params"][key]) if key in trial["params"] else "" for key in space),
        ]
        for trial in trials
    ]
    columns = [("", name) for name in ("Trial", "State", "Epochs", label, *(short_key(key, space) for key in space))]
    lines = [("best" if trial["number"] == sweep["best"] else trial["state"], trial["scores"]) for trial in trials]
    drawn = [("Learning curves", charts.trial_curves(lines, label))]
    if sweep["importance"]:
        drawn.append(("Parameter importance", charts.bars(sweep["importance"], "Importance (PED-ANOVA)")))
    return sweep | {"table": Table(columns, rows), "charts": drawn}


@cache
def _templates() -> Environment:
    loader = PackageLoader("landtree.reports")
    templates = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    templates.filters |= {"captions": format_params, "caption": format_value, "path": path_text, "shade": shade}
    templates.filters["runs"] = lambda items: [(item, len(list(members))) for item, members in groupby(items)]
    templates.tests |= {"score": lambda own: isinstance(own, Score), "matrix": lambda own: isinstance(own, Matrix)}
    templates.globals |= {"MOST_CLASSES": MOST_CLASSES, "MOST_CURVES": _MOST_CURVES, "METRIC_NAMES": METRIC_NAMES}
    return templates


def _write(template: str, page: Location, **content: Any) -> Location:
    write_bytes(page, _templates().get_template(template).render(content).encode(), durable=False)
    return page
