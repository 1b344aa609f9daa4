"""Tables as people save them: CSV in any usual dialect, or an Excel workbook."""

import csv
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

from landtree.errors import UserError
from landtree.storage.paths import Location
from landtree.storage.text import MOST_BYTES, read_small, read_text, unescape_formula

Rows = Iterator[tuple[int, list[str]]]
SHEET_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods")
_MOST_ROWS, _MOST_COLUMNS = 1_048_576, 1024


def read_sheet(path: Location, what: str, is_header: Callable[[list[str]], bool]) -> tuple[list[str], Rows] | None:
    """The first row that `is_header`, and the numbered rows after it. Cells are trimmed text."""
    if path.suffix.lower() in (".xls", ".ods"):
        raise UserError(f"{path} is in a format that landtree does not read. Save it as .xlsx or .csv.")
    for rows in _sheets(path, what) if path.suffix.lower() in (".xlsx", ".xlsm") else _dialects(path, what, is_header):
        header = next((row for _, row in rows if is_header(row)), None)
        if header is not None:
            return header, rows
    return None


def normalise_heading(cell: str) -> str:
    return re.sub(r"[\s_\u200b-]", "", cell.casefold())


def _dialects(path: Location, what: str, is_header: Callable[[list[str]], bool]) -> Iterator[Rows]:
    text = read_text(path, what)
    for delimiter in ",;\t|":
        lenient = csv.reader(io.StringIO(text[:50_000]), delimiter=delimiter, skipinitialspace=True)
        if any(is_header(_trimmed(row)) for row in lenient):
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


def _sheets(path: Location, what: str) -> Iterator[Rows]:
    import openpyxl

    content = io.BytesIO(read_small(path, what))
    try:
        if sum(member.file_size for member in zipfile.ZipFile(content).infolist()) > 4 * MOST_BYTES:
            raise UserError(f"{path} unpacks to far more than a {what} can be.")
        for sheet in openpyxl.load_workbook(content, read_only=True, data_only=True):
            sheet.reset_dimensions()
            cells = enumerate(islice(sheet.iter_rows(values_only=True), _MOST_ROWS), 1)
            rows = [(line, _trimmed(row[:_MOST_COLUMNS])) for line, row in cells if any(c is not None for c in row)]
            width = max((len(row) for _, row in rows), default=0)
            rows = [(line, row + [""] * (width - len(row))) for line, row in rows]
            yield iter(rows)
    except (zipfile.BadZipFile, KeyError, SyntaxError, ValueError) as error:
        if isinstance(error, UserError):
            raise
        raise UserError(f"{path} is not a whole Excel workbook: {str(error).splitlines()[0]}") from None


def _trimmed(cells: Iterable[object]) -> list[str]:
    texts = ("" if cell is None else str(cell) for cell in cells)
    return [unescape_formula(text.replace("\xa0", " ").replace("\u200b", "").strip()) for text in texts]
