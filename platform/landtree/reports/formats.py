"""Tables as CSV, Markdown and LaTeX. In each, users' text stays text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import groupby

from landtree.reports.tables import Cell, Column, Score, Table
from landtree.storage.text import escape_formula
from landtree.utils.formatting import make_printable

_LATEX_ESCAPES = {
    **{character: f"\\{character}" for character in "{}$&#_%"},
    # After a row's end, a bracket or a star would be read as its argument. The others make ligatures.
    **{character: f"{{{character}}}" for character in "[]*-'"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
}
_LATEX_NOTE = "% Needs the booktabs package, and LuaLaTeX or XeLaTeX for names beyond Latin letters.\n"
# How the best and the second score of a column are marked.
_MARKDOWN_RANKS = {1: "**{}**", 2: "_{}_"}
_LATEX_RANKS = {1: r"\textbf{{{}}}", 2: r"\underline{{{}}}"}

_CsvField = tuple[str, int]
"""A heading, and how often it came before in its row. A class may have the name of an axis."""


def as_csv(tables: Sequence[Table]) -> str:
    """Joins the tables into one sheet, in percent. A score has a column for its mean and one for its deviation."""
    records = [_csv_record(table, row) for table in tables for row in table.rows]
    fields = list(dict.fromkeys(field for record in records for field in record))
    content = io.StringIO()
    writer = csv.writer(content)
    writer.writerow(escape_formula(heading) for heading, _ in fields)
    writer.writerows([record.get(field, "") for field in fields] for record in records)
    return content.getvalue()


def as_markdown(tables: Sequence[Table]) -> str:
    return "\n".join(map(_markdown_table, tables))


def as_latex(tables: Sequence[Table]) -> str:
    return _LATEX_NOTE + "\n".join(map(_latex_table, tables))


def _csv_record(table: Table, row: list[Cell]) -> dict[_CsvField, str]:
    entries = [(heading, escape_formula(value)) for heading, value in table.constants.items()]
    for index, (column, cell) in enumerate(zip(table.columns, row, strict=True)):
        heading = column.full_heading
        if _has_deviations(table, index):
            score = cell if isinstance(cell, Score) else None
            entries.append((f"{heading} mean", _csv_percent(score.mean if score else None)))
            entries.append((f"{heading} sd", _csv_percent(score.sd if score else None)))
        elif isinstance(cell, Score):
            entries.append((heading, _csv_percent(cell.mean)))
        else:
            entries.append((heading, "" if cell is None else escape_formula(str(cell))))

    record = {}
    repeats = Counter[str]()
    for heading, text in entries:
        record[heading, repeats[heading]] = text
        repeats[heading] += 1
    return record


def _has_deviations(table: Table, column: int) -> bool:
    """Whether the column holds scores over seeds. Differences have an interval instead."""
    cells = (row[column] for row in table.rows)
    return any(isinstance(cell, Score) and not cell.signed for cell in cells)


def _csv_percent(fraction: float | None) -> str:
    return "" if fraction is None else f"{100 * fraction:.4f}"


def _markdown_table(table: Table) -> str:
    headings = [_escape_markdown(column.full_heading) for column in table.columns]
    alignments = [":--" if table.is_text(index) else "--:" for index in range(len(table.columns))]
    body = [[_format_cell(cell, _escape_markdown, _MARKDOWN_RANKS) for cell in row] for row in table.rows]
    title = f"### {_escape_markdown(table.title)}\n\n" if table.title else ""
    return title + "".join(f"| {' | '.join(cells)} |\n" for cells in [headings, alignments, *body])


def _escape_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|~&$#!:@]", r"\\\g<0>", make_printable(text))


def _latex_table(table: Table) -> str:
    column_count = len(table.columns)
    alignments = "".join("l" if table.is_text(index) else "r" for index in range(column_count))
    lines = [rf"\begin{{tabular}}{{{alignments}}}"]
    if table.title:
        lines.append(_latex_row([rf"\multicolumn{{{column_count}}}{{l}}{{{_escape_latex(table.title)}}}"]))
    lines.append(r"\toprule")
    lines += _latex_group_lines(table.columns)
    lines.append(_latex_row([_escape_latex(column.heading) for column in table.columns]))
    lines.append(r"\midrule")
    for row in table.rows:
        lines.append(_latex_row([_format_cell(cell, _escape_latex, _LATEX_RANKS) for cell in row]))
    lines += [r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines) + "\n"


def _latex_group_lines(columns: Sequence[Column]) -> list[str]:
    """Returns the row of the groups' headings and the rules below them, or nothing if no column has a group."""
    headings = []
    rules = []
    first = 1
    for group, members in groupby(column.group for column in columns):
        span = len(list(members))
        headings.append(rf"\multicolumn{{{span}}}{{c}}{{{_escape_latex(group)}}}")
        if group:
            rules.append(rf"\cmidrule(lr){{{first}-{first + span - 1}}}")
        first += span
    return [_latex_row(headings), " ".join(rules)] if rules else []


def _latex_row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _escape_latex(text: str) -> str:
    return "".join(_LATEX_ESCAPES.get(character, character) for character in make_printable(text))


def _format_cell(cell: Cell, escape: Callable[[str], str], rank_templates: dict[int, str]) -> str:
    if cell is None:
        return "-"
    if not isinstance(cell, Score):
        return escape(str(cell))
    return rank_templates[cell.rank].format(cell) if cell.rank else str(cell)
