"""A taxonomy as a table with a row per class: CSV in any usual dialect, or an Excel workbook."""

import csv
import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from difflib import get_close_matches

from landtree.errors import UserError, listing, suggestion
from landtree.runtime import progress
from landtree.runtime.locations import Location
from landtree.taxonomy.entries import Entry, parse_code, parse_colour
from landtree.textfiles import MOST_BYTES, from_text, read_small, read_text

Rows = Iterator[tuple[int, list[str]]]
# With LABEL1, LABEL2 … these cover the headings of CORINE's own legend table.
_HEADINGS = {"color": "colour", "rgb": "colour", "clccode": "code"}
_PASSED_OVER = ("note", "notes", "description", "gridcode")
_MOST_ROWS = 100_000


def read_table(path: Location) -> list[Entry]:
    if path.suffix.lower() in (".xls", ".ods"):
        raise UserError(f"{path} is in a format that landtree does not read. Save it as .xlsx or .csv.")
    for rows in _sheets(path) if path.suffix.lower() in (".xlsx", ".xlsm") else _dialects(path):
        header = next((row for _, row in rows if "level1" in map(_heading, row)), None)
        if header is not None:
            return list(_entries(header, rows, path))
    raise UserError(f"{path} has no header row such as: level1,level2,level3,code,colour")


def _dialects(path: Location) -> Iterator[Rows]:
    text = read_text(path, "taxonomy")
    for delimiter in ",;\t|":
        lenient = csv.reader(io.StringIO(text[:10_000]), delimiter=delimiter, skipinitialspace=True)
        if any("level1" in map(_heading, row) for row in lenient):
            yield _csv_rows(text, delimiter, path)


def _csv_rows(text: str, delimiter: str, path: Location) -> Rows:
    if not _is_strict(text, delimiter):  # Spaces after a closing quote are stray ones too.
        text = re.sub(rf'(?<=") +(?={re.escape(delimiter)}|$)', "", text, flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            yield reader.line_num, _trimmed(row)
    except csv.Error as error:
        raise UserError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None


def _is_strict(text: str, delimiter: str) -> bool:
    try:
        list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True


def _sheets(path: Location) -> Iterator[Rows]:
    import openpyxl

    content = io.BytesIO(read_small(path, "taxonomy"))
    try:
        if sum(member.file_size for member in zipfile.ZipFile(content).infolist()) > 4 * MOST_BYTES:
            raise UserError(f"{path} unpacks to far more than a taxonomy can be.")
        for sheet in openpyxl.load_workbook(content, read_only=True, data_only=True):
            sheet.reset_dimensions()
            cells = sheet.iter_rows(max_row=_MOST_ROWS, max_col=128, values_only=True)
            rows = [(line, _trimmed(row)) for line, row in enumerate(cells, 1) if any(c is not None for c in row)]
            yield iter(rows)
    except (zipfile.BadZipFile, KeyError, SyntaxError, ValueError) as error:
        if isinstance(error, UserError):
            raise
        raise UserError(f"{path} is not a whole Excel workbook: {str(error).splitlines()[0]}") from None


def _trimmed(cells: Iterable[object]) -> list[str]:
    texts = ("" if cell is None else str(cell) for cell in cells)
    return [from_text(text.replace("\xa0", " ").replace("\u200b", "").strip()) for text in texts]


def _heading(cell: str) -> str:
    name = re.sub(r"^label(?=\d+$)", "level", re.sub(r"[\s_\u200b-]", "", cell.casefold()))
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
                raise UserError(f"{path} has an unknown column '{cell}'. {suggestion(column, known)}")
            others.append(cell)
    if others:
        progress.warn(f"{path}: only the levels, code and colour are read, and not {listing(others)}.")
