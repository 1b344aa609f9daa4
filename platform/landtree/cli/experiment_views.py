"""Sweeps and grids, for people."""

from rich.console import Console
from rich.text import Text

from landtree.cli.views import Result, lines, new_table, scores
from landtree.reports.tables import Cell, Score, score_tables
from landtree.utils.formatting import METRIC_NAMES, format_params, format_value, short_key

_MOST_TRIALS = 10


def tuned(console: Console, result: Result) -> None:
    trials = sorted(result["trials"], key=lambda trial: 1 if trial["value"] is None else -trial["value"])
    keys = {key: None for trial in trials for key in trial["params"]}
    headings = ["State", "Epochs", f"Val {METRIC_NAMES[result['monitor']]}", *(short_key(key, keys) for key in keys)]
    table = new_table("Trial", *headings)
    for trial in trials[:_MOST_TRIALS]:
        value = "-" if trial["value"] is None else f"{trial['value']:.3f}"
        settings = (format_value(trial["params"][key]) if key in trial["params"] else "" for key in keys)
        table.add_row(str(trial["number"]), trial["state"], str(trial["epochs"]), value, *settings)
    console.print(table)
    failed = [trial for trial in trials if trial["state"] == "failed"]
    first = f" {len(failed)} failed; trial {failed[0]['number']}: {failed[0]['error']}" if failed else ""
    lines(console, f"Trial {result['best']['number']} is the best of {len(trials)}.{first}")
    scores(console, result)
    lines(console, f"Model    {result['model_uri']}", f"Job      {result['job']}", f"Report   {result['report']}")


def planned(console: Console, result: Result) -> None:
    cells = result["cells"]
    lines(
        console,
        *(f"{cell['state']:9} {format_params(cell['params'])}" for cell in cells),
        *(f"skipped   {format_params(cell['params'])}: {cell['reason']}" for cell in result["skipped"]),
        f"Cells: {sum(cell['state'] == 'pending' for cell in cells)} of {len(cells)} to run, "
        f"{len(result['skipped'])} skipped, {result['excluded']} excluded. "
        f"Chip stores: {result['stores']}. Sweeps: {result['sweeps']}.",
    )


def gridded(console: Console, result: Result) -> None:
    cells = result["cells"]
    _comparison(console, result)
    lines(
        console,
        *(f"Failed: {format_params(cell['params'])}. {cell['error']}" for cell in cells if cell["error"]),
        f"Cells: {len(cells) - result['failed']} complete ({sum(cell['reused'] for cell in cells)} reused), "
        f"{result['failed']} failed, {len(result['skipped'])} skipped.",
    )
    _files(console, result)


def reported(console: Console, result: Result) -> None:
    if "summary" in result:
        _comparison(console, result)
    _files(console, result)


def _comparison(console: Console, result: Result) -> None:
    """A table a level, since all levels side by side fit no terminal."""
    for whole in score_tables(result["summary"]):
        for level in dict.fromkeys(group for group, _ in whole.columns if group):
            shown = [number for number, (group, _) in enumerate(whole.columns) if group in ("", level)]
            table = new_table(*(whole.columns[number][1] for number in shown))
            for row in whole.rows:
                table.add_row(*(_text(row[number]) for number in shown))
            lines(console, f"{level}, test split, % mean (sd)" + (f": {whole.title}" if whole.title else ""))
            console.print(table)
    lines(console, *result["verdicts"])


def _text(cell: Cell) -> Text:
    style = {1: "bold", 2: "underline", None: ""}[cell.rank] if isinstance(cell, Score) else ""
    return Text("-" if cell is None else str(cell), style)


def _files(console: Console, result: Result) -> None:
    tables = [f"Tables   {result['tables']['table.csv']}, .md and .tex"] if "tables" in result else []
    lines(console, f"Report   {result['report']}", *tables)
