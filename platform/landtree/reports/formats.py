"""Tables as CSV, Markdown and LaTeX. In each, users' text stays text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import groupby

from landtree.reports.tables import Cell, Score, Table
from landtree.storage.text import escape_formula
from landtree.utils.formatting import printable

_LATEX = {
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


def as_csv(tables: Sequence[Table]) -> str:
    """One sheet in percent. A score over seeds has a column for its mean and one for its standard deviation."""
    records = [record for table in tables for record in _records(table)]
    keys = list(dict.fromkeys(key for record in records for key in record))
    content = io.StringIO()
    writer = csv.writer(content)
    writer.writerow(escape_formula(heading) for heading, _ in keys)
    writer.writerows([record.get(key, "") for key in keys] for record in records)
    return content.getvalue()


def _records(table: Table) -> list[dict[tuple[str, int], str]]:
    """Keyed by heading and by how often it came before, since a class may be called as an axis is."""
    records = []
    for row in table.rows:
        pairs = [(key, escape_formula(value)) for key, value in table.fixed.items()]
        for number, (column, cell) in enumerate(zip(table.columns, row, strict=True)):
            heading = " ".join(filter(None, column))
            if any(isinstance(own := other[number], Score) and not own.signed for other in table.rows):
                values = (cell.mean, cell.sd) if isinstance(cell, Score) else (None, None)
                pairs += [(f"{heading} mean", _percent(values[0])), (f"{heading} sd", _percent(values[1]))]
            elif isinstance(cell, Score):
                pairs.append((heading, _percent(cell.mean)))
            else:
                pairs.append((heading, "" if cell is None else escape_formula(str(cell))))
        seen, record = Counter[str](), {}
        for heading, text in pairs:
            record[heading, seen[heading]] = text
            seen[heading] += 1
        records.append(record)
    return records


def _percent(fraction: float | None) -> str:
    return "" if fraction is None else f"{100 * fraction:.4f}"


def as_markdown(tables: Sequence[Table]) -> str:
    parts = []
    for table in tables:
        lines = [
            [_markdown_text(" ".join(filter(None, column))) for column in table.columns],
            [":--" if table.is_text(number) else "--:" for number in range(len(table.columns))],
            *([_cell(cell, _markdown_text, ("**{}**", "_{}_")) for cell in row] for row in table.rows),
        ]
        title = f"### {_markdown_text(table.title)}\n\n" if table.title else ""
        parts.append(title + "".join(f"| {' | '.join(line)} |\n" for line in lines))
    return "\n".join(parts)


def _markdown_text(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|~&$#!:@]", r"\\\g<0>", printable(text))


def as_latex(tables: Sequence[Table]) -> str:
    return _LATEX_NOTE + "\n".join(map(_tabular, tables))


def _tabular(table: Table) -> str:
    def line(cells: Sequence[str]) -> str:
        return " & ".join(cells) + r" \\"

    count, groups, rules, first = len(table.columns), [], [], 1
    for group, members in groupby(group for group, _ in table.columns):
        span = len(list(members))
        groups.append(rf"\multicolumn{{{span}}}{{c}}{{{_latex_text(group)}}}")
        rules += [rf"\cmidrule(lr){{{first}-{first + span - 1}}}"] if group else []
        first += span
    lines = [
        rf"\begin{{tabular}}{{{''.join('l' if table.is_text(number) else 'r' for number in range(count))}}}",
        *([line([rf"\multicolumn{{{count}}}{{l}}{{{_latex_text(table.title)}}}"])] if table.title else []),
        r"\toprule",
        *([line(groups), " ".join(rules)] if rules else []),
        line([_latex_text(heading) for _, heading in table.columns]),
        r"\midrule",
        *(
            line([_cell(own, _latex_text, (r"\textbf{{{}}}", r"\underline{{{}}}")) for own in row])
            for row in table.rows
        ),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _latex_text(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in printable(text))


def _cell(cell: Cell, escaped: Callable[[str], str], marks: tuple[str, str]) -> str:
    if isinstance(cell, Score):
        return marks[cell.rank - 1].format(cell) if cell.rank else str(cell)
    return "-" if cell is None else escaped(str(cell))
