"""The files that a job's `data` section stands for, and the splits that the user gave them. Nothing is opened."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from landtree.chips.splits import NO_SPLIT, SPLITS, TEST, TRAIN, VAL
from landtree.config.data import DEFAULT_FRACTION, Data
from landtree.errors import UserError, listing
from landtree.imagery.labels import LABEL_SUFFIXES
from landtree.imagery.polygons import VECTOR_SUFFIXES
from landtree.imagery.sources import find_images
from landtree.runtime.files import find_files, local_path
from landtree.textfiles import read_text

SPLIT_FOLDERS = {"train": TRAIN, "training": TRAIN, "val": VAL, "valid": VAL, "validation": VAL}
SPLIT_FOLDERS |= {"test": TEST, "testing": TEST}
_LIST_SUFFIXES = (".txt", ".csv", ".lst")


@dataclass(frozen=True)
class Inventory:
    roots: dict[Path, Path]
    """Each image, with the folder it was found under."""
    given: dict[Path, int]
    """TRAIN for the images that the drawn splits come from, VAL or TEST for given ones, NO_SPLIT if unused."""
    shares: tuple[float, float, float]
    """How the TRAIN images are divided."""
    areas: dict[int, list[Path]]
    label_files: list[Path]
    required: tuple[int, ...]
    """The splits that must not be empty."""

    @property
    def images(self) -> list[Path]:
        return [image for image, split in self.given.items() if split != NO_SPLIT]

    @property
    def files(self) -> list[Path]:
        return [*self.images, *self.label_files, *(file for files in self.areas.values() for file in files)]


def take_inventory(data: Data) -> Inventory:
    roots = find_images(data.images)
    label_files = []
    if data.labels and data.labels.path:
        label_files = list(find_files(data.labels.path, LABEL_SUFFIXES, "labels"))
    settings = [getattr(data.split, name) for name in SPLITS]
    members: dict[int, set[Path]] = defaultdict(set)
    areas: dict[int, list[Path]] = defaultdict(list)
    for split, locations in enumerate(settings):
        for path in map(local_path, locations if isinstance(locations, list) else []):
            if path.suffix.lower() in VECTOR_SUFFIXES:
                areas[split] += find_files([path], VECTOR_SUFFIXES, f"{SPLITS[split]} areas")
            elif path.suffix.lower() in _LIST_SUFFIXES:
                members[split].update(_listed(path, roots))
            else:
                found = find_images([path])
                roots = roots | {image: root for image, root in found.items() if image not in roots}
                members[split].update(found)
    for file in label_files:
        roots.pop(file, None)
    if not roots:
        raise UserError("data.labels.path takes in every image too. Point it at the label files alone.")
    if not any(isinstance(setting, list) for setting in settings):
        members = _by_folder(roots, held_out=[split for split in (VAL, TEST) if settings[split] != 0])
    for one, other in ((TRAIN, VAL), (TRAIN, TEST), (VAL, TEST)):
        # A `train` folder may hold the listed validation images; two lists must not share any.
        both = members.get(one, set()) & members.get(other, set())
        if both and (one == VAL or any(path.endswith(_LIST_SUFFIXES) for path in settings[TRAIN] or ())):
            raise UserError(f"The {SPLITS[one]} and {SPLITS[other]} splits both have {listing(sorted(both), 3)}.")
    given = dict.fromkeys(roots, NO_SPLIT if TRAIN in members else TRAIN)
    for split in sorted(members):
        given |= {image: split for image in given if image in members[split]}
    val, test = (
        0.0 if split in members or split in areas else DEFAULT_FRACTION if settings[split] is None else settings[split]
        for split in (VAL, TEST)
    )
    required = tuple(split for split, setting in enumerate(settings) if setting != 0)
    return Inventory(roots, given, (1 - val - test, val, test), dict(areas), label_files, required)


def _by_folder(roots: dict[Path, Path], held_out: list[int]) -> dict[int, set[Path]]:
    """The splits of a data set that comes in `train`, `val` and `test` folders, or none."""
    members: dict[int, set[Path]] = defaultdict(set)
    for image, root in roots.items():
        folders = [root.name, *image.parent.relative_to(root).parts]
        named = [SPLIT_FOLDERS[name.casefold()] for name in folders if name.casefold() in SPLIT_FOLDERS]
        if not named:
            return {}
        members[named[-1]].add(image)
    if TRAIN not in members:
        return {}
    return {split: images for split, images in members.items() if split == TRAIN or split in held_out}


def _listed(list_file: Path, images: Iterable[Path]) -> list[Path]:
    """A line names an image by its name, its stem, or the end of its path."""
    by_name = defaultdict(list)
    for image in images:
        for name in {image.name, image.stem}:
            by_name[name].append(image)
    chosen = []
    for number, line in enumerate(read_text(list_file, "split list").split("\n"), 1):
        entry = line.strip().strip('"').replace("\\", "/")
        if not entry or entry.startswith("#"):
            continue
        parts = tuple(part for part in Path(entry).parts if part != "..")
        matches = [image for image in by_name[Path(entry).name] if image.parts[-len(parts) : -1] == parts[:-1]]
        if len(matches) != 1:
            found = f"could be any of {listing(matches, 3)}" if matches else "is not among data.images"
            raise UserError(f"{list_file}, line {number}: '{entry}' {found}.")
        chosen += matches
    if not chosen:
        raise UserError(f"The split list {list_file} is empty.")
    return chosen
