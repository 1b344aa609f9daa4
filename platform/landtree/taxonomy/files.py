"""Taxonomy files: CSV with a row per class, or nested YAML."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from landtree.errors import UserError, suggestion
from landtree.taxonomy.entries import ClassPath, Entry, parse_code, parse_colour, path_text
from landtree.textfiles import read_text, read_yaml

_LEGENDS = Path(__file__).parent / "legends"
_ATTRIBUTES = {"code": "code", "colour": "colour", "color": "colour"}


def built_in_names() -> list[str]:
    return sorted(path.stem for path in _LEGENDS.glob("*.csv"))


def read_entries(name_or_file: str | Path) -> list[Entry]:
    if name_or_file in built_in_names():
        return _read_table(_LEGENDS / f"{name_or_file}.csv")
    path = Path(name_or_file)
    if not path.suffix and not path.exists():
        raise UserError(
            f"The taxonomy '{path.name}' is neither built in nor a file. " + suggestion(path.name, built_in_names())
        )
    if path.suffix.lower() in (".yaml", ".yml", ".json"):
        return list(_walk(read_yaml(path, "taxonomy"), (), str(path)))
    return _read_table(path)


def _read_table(path: Path) -> list[Entry]:
    text = read_text(path, "taxonomy")
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
        rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
        header = None
        try:
            header = next((row for _, row in rows if "level1" in map(_column_name, row)), None)
            if header is not None:
                return list(_table_entries(header, rows, path))
        except csv.Error as error:
            if header is not None:
                raise UserError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None
    raise UserError(f"{path} has no header row such as: level1,level2,level3,code,colour")


def _column_name(cell: str) -> str:
    name = re.sub(r"[\s_-]", "", cell.casefold())
    return _ATTRIBUTES.get(name, name)


def _table_entries(header: list[str], rows: Iterator[tuple[int, list[str]]], path: Path) -> Iterator[Entry]:
    columns = [_column_name(cell) for cell in header]
    depth = sum(bool(re.fullmatch(r"level\d+", column)) for column in columns)
    levels = [f"level{number}" for number in range(1, depth + 1)]
    known = [*levels, "code", "colour"]
    for cell, column in zip(header, columns, strict=True):
        # A misspelt level would otherwise shorten the tree in silence.
        if column and column not in [*known, "note", "notes", "description"]:
            raise UserError(f"{path} has an unknown column '{cell}'. {suggestion(column, known)}")
        if column and columns.count(column) > 1:
            raise UserError(f"{path} has the column '{cell}' twice.")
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
        if len(row) < len(columns) and "code" in columns[len(row) :]:
            raise UserError(f"{origin} has fewer cells than the header. Keep the commas of empty cells.")
        yield Entry(tuple(names), parse_code(cells.get("code")), parse_colour(cells.get("colour"), origin), origin)


def _walk(value: Any, path: ClassPath, source: str) -> Iterator[Entry]:
    """A class maps to its code, to a list of children, or to a mapping of children, `code` and `colour`."""
    origin = f"{source}, at {path_text(path)}" if path else source
    if path:
        yield Entry(path, origin=origin)
    if isinstance(value, list):
        for child in value:
            yield from _walk(child if isinstance(child, dict | list) else {child: None}, path, source)
    elif isinstance(value, dict):
        for key, child in value.items():
            attribute = _ATTRIBUTES.get(key) if path else None
            if attribute == "code":
                for code in child if isinstance(child, list) else [child]:
                    yield Entry(path, code=parse_code(code), origin=origin)
            elif attribute == "colour":
                if child is None:
                    raise UserError(f"{origin}: the colour is empty. Quote it, since # starts a YAML comment.")
                yield Entry(path, colour=parse_colour(child, origin), origin=origin)
            elif key == "children":
                yield from _walk(child, path, source)
            elif key is None or not str(key).strip():
                raise UserError(f"{origin} has a class without a name.")
            else:
                yield from _walk(child, (*path, str(key).strip()), source)
    elif not path:
        raise UserError(f"{source} must be a mapping of class names to their children or codes.")
    elif isinstance(code := parse_code(value), str):
        raise UserError(f"{origin}: write [{code}] for a child class, or {{code: {code}}} for a text code.")
    else:
        yield Entry(path, code, origin=origin)
