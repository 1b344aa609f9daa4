"""A table of images and their labels."""

import re
from collections import defaultdict
from collections.abc import Iterator

from landtree.chips.planning.inventory import ImageNames, Inventory
from landtree.errors import UserError, did_you_mean
from landtree.imagery.labels.readers import LabelMapping
from landtree.storage.paths import Location
from landtree.storage.tables import normalise_heading, read_sheet
from landtree.taxonomy import UNLABELLED, Taxonomy

Stated = dict[Location, list[int]]
"""Each labelled image's nodes."""
_IMAGE_COLUMNS = ("image", "images", "imagename", "file", "filename", "path", "name", "imageid", "id")
_LABEL_COLUMNS = ("labels", "label", "classes", "class", "tags")
_MARKS = dict.fromkeys(("1", "1.0", "true", "yes", "x"), True) | dict.fromkeys(("", "0", "0.0", "false", "no"), False)


def table_labels(taxonomy: Taxonomy, inventory: Inventory) -> Stated:
    """A row has a column of labels, or a column of 1 or 0 for each class. An image may have several rows."""
    names, stated = ImageNames(inventory.sources.values()), defaultdict[Location, list[int]](list)
    for source, files in inventory.labels:
        meaning = LabelMapping(taxonomy, source.ignore, classes=source.classes)
        for file in files:
            for origin, image, nodes in _rows(file, source.field, meaning):
                stated[names.find(image, origin)] += [node for node in nodes if node != UNLABELLED]
    labelled = {source.path: sorted(set(stated[source.path])) for source in inventory.images if stated[source.path]}
    if not labelled:
        raise UserError(f"The table {files[0]} labels no image.")
    return labelled


def _is_header(row: list[str]) -> bool:
    return sum(map(bool, row)) > 1 and any(normalise_heading(cell) in _IMAGE_COLUMNS for cell in row)


def _rows(file: Location, field: str | None, meaning: LabelMapping) -> Iterator[tuple[str, str, list[int]]]:
    if (sheet := read_sheet(file, "label table", _is_header)) is None:
        raise UserError(f"{file} has no header row such as: image,labels")
    header, rows = sheet
    columns = list(map(normalise_heading, header))
    image = columns.index(next(name for name in _IMAGE_COLUMNS if name in columns))
    wanted = [normalise_heading(field)] if field else _LABEL_COLUMNS
    listed = next((columns.index(name) for name in wanted if name in columns), None)
    if field and listed is None:
        raise UserError(f"{file} has no column '{field}'. {did_you_mean(field, header)}")
    if twice := next((name for name in (columns[image], *wanted) if columns.count(name) > 1), None):
        raise UserError(f"{file} has the column '{twice}' twice.")
    marked = [] if listed is not None else [place for place, name in enumerate(header) if name and place != image]
    classes = meaning.nodes([header[place] for place in marked], f"The header of {file}").tolist()
    for line, row in rows:
        origin = f"{file}, line {line}"
        if not any(row) or row == header:
            continue
        if any(row[len(header) :]) or len(row) <= max([image, listed or 0, *marked]):
            raise UserError(f"{origin} has not the header's number of cells. Quote a cell that holds the separator.")
        if listed is not None:
            yield origin, row[image], _listed(row[listed], meaning, origin)
            continue
        if odd := next((row[place] for place in marked if row[place].casefold() not in _MARKS), None):
            raise UserError(f"{origin} has '{odd}' in a class's column. Write 1 or 0.")
        yield (
            origin,
            row[image],
            [node for place, node in zip(marked, classes, strict=True) if _MARKS[row[place].casefold()]],
        )


def _listed(cell: str, meaning: LabelMapping, origin: str) -> list[int]:
    """Names may hold commas and spaces themselves, so those part a cell only where nothing else makes sense of it."""
    nodes = []
    for part in filter(None, map(str.strip, re.split(r"[;|\n]", cell))):
        for pattern in ("\0", r"\s*,\s*", r"[\s,]+"):
            try:
                nodes += meaning.nodes(re.split(pattern, part), origin).tolist()
                break
            except UserError:
                continue
        else:
            meaning.nodes(re.split(r"\s*,\s*", part), origin)
    return nodes
