"""Writing the page of a run, a sweep or a grid, and a grid's tables."""

from collections.abc import Iterable
from functools import cache
from itertools import groupby
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from landtree.reports.class_views import MAX_MATRIX_CLASSES, Matrix, cell_style
from landtree.reports.formats import as_csv, as_latex, as_markdown
from landtree.reports.grid_view import MAX_CURVES, build_grid_view
from landtree.reports.results import GridComparison
from landtree.reports.run_view import build_run_view
from landtree.reports.sweep_view import build_sweep_view
from landtree.reports.tables import Score, Table
from landtree.storage.files import write_bytes
from landtree.storage.paths import Location
from landtree.taxonomy.entries import format_path
from landtree.training.run_folder import RunFolder, StateFolder
from landtree.utils import progress
from landtree.utils.formatting import format_params, format_value

PAGE_FILE = "report.html"
_TABLE_FORMATS = {"csv": as_csv, "md": as_markdown, "tex": as_latex}


def report_run(folder: RunFolder, page: Location | None = None) -> Location:
    """Writes a run's page, by default into its folder, and returns the page's path."""
    run = build_run_view(folder)
    return _write_page("run.html", page or folder.path / PAGE_FILE, name=run.metadata.job["name"], run=run)


def report_sweep(folder: StateFolder, page: Location | None = None) -> Location:
    """Writes a sweep's page, by default into its folder, and returns the page's path."""
    sweep = build_sweep_view(folder)
    winner = RunFolder(folder.path / "trials" / f"{sweep.summary['best']:04d}")
    run = build_run_view(winner) if winner.read("outcome") else None  # The sweep of a grid tests no trial.
    return _write_page("sweep.html", page or folder.path / PAGE_FILE, name=sweep.summary["name"], sweep=sweep, run=run)


def report_grid(folder: StateFolder, page: Location | None = None) -> GridComparison:
    """Writes a grid's page, by default into its folder, and its tables beside the page."""
    progress.show("Writing the report")
    grid = build_grid_view(folder)
    page = page or folder.path / PAGE_FILE
    table_paths = _write_tables(grid.tables, page)
    _write_page("grid.html", page, name=grid.summary["name"], grid=grid)
    return {
        "summary": grid.rows,
        "differences": grid.differences,
        "verdicts": grid.verdicts,
        "report": str(page),
        "tables": table_paths,
    }


def _write_tables(tables_by_name: dict[str, list[Table]], page: Location) -> dict[str, str]:
    """Writes each in every format, and returns the paths by names such as `table.csv`."""
    # A page that the user named may share its folder with other files.
    prefix = "" if page.name == PAGE_FILE else f"{page.stem}-"
    paths = {}
    for name, tables in tables_by_name.items():
        for suffix, format_tables in _TABLE_FORMATS.items():
            file = page.with_name(f"{prefix}{name}.{suffix}")
            # Without the byte order mark, Excel misreads names beyond ASCII.
            encoding = "utf-8-sig" if suffix == "csv" else "utf-8"
            write_bytes(file, format_tables(tables).encode(encoding), durable=False)
            paths[f"{name}.{suffix}"] = str(file)
    return paths


def _write_page(template: str, page: Location, **variables: Any) -> Location:
    html = _jinja_environment().get_template(template).render(variables)
    write_bytes(page, html.encode(), durable=False)
    return page


@cache
def _jinja_environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("landtree.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "cell_style": cell_style,
        "format_params": format_params,
        "format_value": format_value,
        "path_text": format_path,
        "run_lengths": _run_lengths,
    }
    environment.tests |= {
        "score": lambda value: isinstance(value, Score),
        "matrix": lambda value: isinstance(value, Matrix),
    }
    environment.globals |= {"MAX_MATRIX_CLASSES": MAX_MATRIX_CLASSES, "MAX_CURVES": MAX_CURVES}
    return environment


def _run_lengths(items: Iterable[str]) -> list[tuple[str, int]]:
    """Returns each item with how often it repeats in a row."""
    return [(item, len(list(repeats))) for item, repeats in groupby(items)]
