"""A taxonomy as a table with a row per class."""

import re
from difflib import get_close_matches

from landtree.errors import DataError, did_you_mean, format_list
from landtree.storage.paths import Location
from landtree.storage.tables import normalise_heading, read_sheet
from landtree.taxonomy.entries import Entry, parse_code, parse_colour
from landtree.utils import progress

# With LABEL1, LABEL2 … these cover the headings of CORINE's published legend table.
_COLUMN_ALIASES = {"color": "colour", "rgb": "colour", "clccode": "code"}
_IGNORED_COLUMNS = ("note", "notes", "description", "gridcode")


def read_table(path: Location) -> list[Entry]:
    sheet = read_sheet(path, "taxonomy", _is_header)
    if sheet is None:
        raise DataError(f"{path} has no header row such as: level1,level2,level3,code,colour")
    columns = [_column_name(heading) for heading in sheet.header]
    depth = sum(1 for column in columns if re.fullmatch(r"level\d+", column))
    level_columns = [f"level{number}" for number in range(1, depth + 1)]
    _check_columns(sheet.header, columns, [*level_columns, "code", "colour"], path)
    return [
        _parse_row(row, columns, level_columns, f"{path}, line {line}")
        for line, row in sheet.rows
        if any(row) and row != sheet.header
    ]


def _is_header(row: list[str]) -> bool:
    return "level1" in map(_column_name, row)


def _column_name(heading: str) -> str:
    name = re.sub(r"^label(?=\d+$)", "level", normalise_heading(heading))
    return _COLUMN_ALIASES.get(name, name)


def _parse_row(row: list[str], columns: list[str], level_columns: list[str], origin: str) -> Entry:
    if any(row[len(columns) :]):
        raise DataError(f"{origin} has more cells than the header. Quote names that hold a comma.")
    cells = dict(zip(columns, row, strict=False))
    names = [cells.get(column, "") for column in level_columns]
    while names and not names[-1]:
        names.pop()
    if not names or not all(names):
        raise DataError(f"{origin} leaves a level empty above a class. Give every row its whole path.")
    if "code" in columns[len(row) :]:
        raise DataError(f"{origin} has fewer cells than the header. Keep the commas of empty cells.")
    return Entry(tuple(names), parse_code(cells.get("code")), parse_colour(cells.get("colour"), origin), origin)


def _check_columns(header: list[str], columns: list[str], known_columns: list[str], path: Location) -> None:
    """Refuses repeated and misspelt columns, and warns of others that are not read."""
    unread_headings = []
    for heading, column in zip(header, columns, strict=True):
        if column in known_columns and columns.count(column) > 1:
            raise DataError(f"{path} has the column '{heading}' twice.")
        if not column or column in known_columns or column in _IGNORED_COLUMNS:
            continue
        # A misspelt level would otherwise shorten the tree.
        if get_close_matches(column, known_columns, cutoff=0.6):
            raise DataError(f"{path} has an unknown column '{heading}'. {did_you_mean(column, known_columns)}")
        unread_headings.append(heading)
    if unread_headings:
        progress.warn(f"{path}: only the levels, code and colour are read, and not {format_list(unread_headings)}.")
