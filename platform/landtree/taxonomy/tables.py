"""A taxonomy as a table with a row per class."""

import re
from collections.abc import Iterator
from difflib import get_close_matches

from landtree.errors import UserError, did_you_mean, format_list
from landtree.storage.paths import Location
from landtree.storage.tables import Rows, normalise_heading, read_sheet
from landtree.taxonomy.entries import Entry, parse_code, parse_colour
from landtree.utils import progress

# With LABEL1, LABEL2 … these cover the headings of CORINE's own legend table.
_HEADINGS = {"color": "colour", "rgb": "colour", "clccode": "code"}
_PASSED_OVER = ("note", "notes", "description", "gridcode")


def read_table(path: Location) -> list[Entry]:
    sheet = read_sheet(path, "taxonomy", lambda row: "level1" in map(_heading, row))
    if sheet is None:
        raise UserError(f"{path} has no header row such as: level1,level2,level3,code,colour")
    return list(_entries(*sheet, path))


def _heading(cell: str) -> str:
    name = re.sub(r"^label(?=\d+$)", "level", normalise_heading(cell))
    return _HEADINGS.get(name, name)


def _entries(header: list[str], rows: Rows, path: Location) -> Iterator[Entry]:
    columns = [_heading(cell) for cell in header]
    depth = sum(bool(re.fullmatch(r"level\d+", column)) for column in columns)
    levels = [f"level{number}" for number in range(1, depth + 1)]
    _check_columns(header, columns, [*levels, "code", "colour"], path)
    for line, row in rows:
        origin = f"{path}, line {line}"
        if not any(row) or row == header:
            continue
        if any(row[len(columns) :]):
            raise UserError(f"{origin} has more cells than the header. Quote names that hold a comma.")
        cells = dict(zip(columns, row, strict=False))
        names = [cells.get(level, "") for level in levels]
        while names and not names[-1]:
            names.pop()
        if not names or not all(names):
            raise UserError(f"{origin} leaves a level empty above a class. Give every row its whole path.")
        if "code" in columns[len(row) :]:
            raise UserError(f"{origin} has fewer cells than the header. Keep the commas of empty cells.")
        yield Entry(tuple(names), parse_code(cells.get("code")), parse_colour(cells.get("colour"), origin), origin)


def _check_columns(header: list[str], columns: list[str], known: list[str], path: Location) -> None:
    others = []
    for cell, column in zip(header, columns, strict=True):
        if column in known and columns.count(column) > 1:
            raise UserError(f"{path} has the column '{cell}' twice.")
        if column and column not in (*known, *_PASSED_OVER):
            # A misspelt level would otherwise shorten the tree.
            if get_close_matches(column, known, cutoff=0.6):
                raise UserError(f"{path} has an unknown column '{cell}'. {did_you_mean(column, known)}")
            others.append(cell)
    if others:
        progress.warn(f"{path}: only the levels, code and colour are read, and not {format_list(others)}.")
