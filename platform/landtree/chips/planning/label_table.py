"""Labels of whole images, from a table."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from landtree.chips.planning.given_splits import ImageIndex
from landtree.chips.planning.inventory import Inventory
from landtree.errors import DataError, UserError, did_you_mean
from landtree.imagery.labels.mapping import LabelMapping
from landtree.storage.paths import Location
from landtree.storage.tables import normalise_heading, read_sheet
from landtree.taxonomy import UNLABELLED, Taxonomy

ImageLabels = dict[Location, list[int]]
"""The nodes of each labelled image."""

_IMAGE_HEADINGS = ("image", "images", "imagename", "file", "filename", "path", "name", "imageid", "id")
_LABEL_HEADINGS = ("labels", "label", "classes", "class", "tags")
_PRESENT_MARKS = ("1", "1.0", "true", "yes", "x")
_ABSENT_MARKS = ("", "0", "0.0", "false", "no")
_COMMAS = re.compile(r"\s*,\s*")
_COMMAS_AND_SPACES = re.compile(r"[\s,]+")


class _Row(NamedTuple):
    origin: str
    """The file and the line, for messages."""
    image: str
    nodes: list[int]


@dataclass(frozen=True)
class _Columns:
    """Where a table has what, as indices of columns."""

    image: int
    labels: int | None
    """The column that lists an image's labels, if there is one."""
    marks: list[int]
    """Otherwise, the columns that each mark one class."""

    @property
    def last(self) -> int:
        return max([self.image, self.labels or 0, *self.marks])


def read_table_labels(taxonomy: Taxonomy, inventory: Inventory) -> ImageLabels:
    """Reads tables with a column of labels, or a column of 1 or 0 for each class. An image may have several rows."""
    index = ImageIndex(inventory.scene_refs.values())
    nodes_by_image: dict[Location, set[int]] = defaultdict(set)
    for config, files in inventory.labels:
        mapping = LabelMapping(taxonomy, config.ignore, classes=config.classes)
        for file in files:
            for row in _read_rows(file, config.field, mapping):
                image = index.find(row.image, row.origin)
                nodes_by_image[image].update(node for node in row.nodes if node != UNLABELLED)
    paths = [image.path for image in inventory.images]
    labels = {path: sorted(nodes_by_image[path]) for path in paths if nodes_by_image[path]}
    if not labels:
        raise DataError(f"The table {inventory.labels[-1].files[0]} labels no image.")
    return labels


def _read_rows(file: Location, field: str | None, mapping: LabelMapping) -> Iterator[_Row]:
    sheet = read_sheet(file, "label table", _is_header)
    if sheet is None:
        raise DataError(f"{file} has no header row such as: image,labels")
    header, rows = sheet
    columns = _find_columns(file, header, field)
    marked_nodes = mapping.nodes([header[column] for column in columns.marks], f"The header of {file}").tolist()
    for line, cells in rows:
        if not any(cells) or cells == header:
            continue
        origin = f"{file}, line {line}"
        if any(cells[len(header) :]) or len(cells) <= columns.last:
            raise DataError(f"{origin} has not the header's number of cells. Quote a cell that holds the separator.")
        if columns.labels is not None:
            nodes = _parse_label_list(cells[columns.labels], mapping, origin)
        else:
            marks = [_parse_mark(cells[column], origin) for column in columns.marks]
            nodes = [node for node, is_present in zip(marked_nodes, marks, strict=True) if is_present]
        yield _Row(origin, cells[columns.image], nodes)


def _is_header(cells: list[str]) -> bool:
    filled_cells = [cell for cell in cells if cell]
    return len(filled_cells) > 1 and any(normalise_heading(cell) in _IMAGE_HEADINGS for cell in cells)


def _find_columns(file: Location, header: list[str], field: str | None) -> _Columns:
    headings = [normalise_heading(cell) for cell in header]
    image_heading = next(heading for heading in _IMAGE_HEADINGS if heading in headings)
    candidates = [normalise_heading(field)] if field else _LABEL_HEADINGS
    label_headings = [heading for heading in candidates if heading in headings]
    if field and not label_headings:
        raise DataError(f"{file} has no column '{field}'. {did_you_mean(field, header)}")
    for heading in (image_heading, *label_headings):
        if headings.count(heading) > 1:
            raise DataError(f"{file} has the column '{heading}' twice.")
    image = headings.index(image_heading)
    if label_headings:
        return _Columns(image, labels=headings.index(label_headings[0]), marks=[])
    marks = [column for column, cell in enumerate(header) if cell and column != image]
    return _Columns(image, labels=None, marks=marks)


def _parse_mark(cell: str, origin: str) -> bool:
    mark = cell.casefold()
    if mark not in _PRESENT_MARKS and mark not in _ABSENT_MARKS:
        raise DataError(f"{origin} has '{cell}' in a class's column. Write 1 or 0.")
    return mark in _PRESENT_MARKS


def _parse_label_list(cell: str, mapping: LabelMapping, origin: str) -> list[int]:
    nodes = []
    for piece in re.split(r"[;|\n]", cell):
        if piece.strip():
            nodes += _parse_names(piece.strip(), mapping, origin)
    return nodes


def _parse_names(text: str, mapping: LabelMapping, origin: str) -> list[int]:
    """Names may hold commas and spaces themselves, so those separate names only where the text is no name as it is."""
    for names in ([text], _COMMAS.split(text), _COMMAS_AND_SPACES.split(text)):
        try:
            return mapping.nodes(names, origin).tolist()
        except UserError:
            continue
    # This fails again, with the most helpful of the three messages.
    return mapping.nodes(_COMMAS.split(text), origin).tolist()
