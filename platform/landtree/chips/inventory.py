"""The files that a job's `data` section stands for, and the splits that the user gave them. Nothing is opened."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from landtree.chips.splits import NO_SPLIT, SPLITS, TEST, TRAIN, VAL
from landtree.config.data import DEFAULT_FRACTION, Data
from landtree.errors import UserError, listing
from landtree.imagery.discovery import Place, find_sources
from landtree.imagery.labels import LABEL_SUFFIXES
from landtree.imagery.polygons import VECTOR_SUFFIXES
from landtree.imagery.source import Source
from landtree.imagery.sources import find_cloud_files
from landtree.runtime.finding import find_files
from landtree.runtime.locations import Location, locate, parts_below
from landtree.textfiles import read_text

SPLIT_FOLDERS = {"train": TRAIN, "training": TRAIN, "val": VAL, "valid": VAL, "validation": VAL}
SPLIT_FOLDERS |= {"test": TEST, "testing": TEST}
_LIST_SUFFIXES = (".txt", ".csv", ".lst")


@dataclass(frozen=True)
class Inventory:
    sources: dict[Location, Source]
    given: dict[Location, int]
    """TRAIN for the images that the drawn splits come from, VAL or TEST for given ones, NO_SPLIT if unused."""
    shares: tuple[float, float, float]
    """How the TRAIN images are divided."""
    areas: dict[int, list[Location]]
    label_files: list[Location]
    cloud_files: list[Location]
    required: tuple[int, ...]
    """The splits that must not be empty."""
    skipped: list[str]

    @property
    def images(self) -> list[Source]:
        return [self.sources[image] for image, split in self.given.items() if split != NO_SPLIT]

    @property
    def other_files(self) -> list[Location]:
        return [*self.label_files, *self.cloud_files, *(file for files in self.areas.values() for file in files)]


def folders_of(path: Location, root: Location) -> list[str]:
    """The names from the folder that a file was found under, itself included, down to the file's own."""
    return [root.name, *(parts_below(path.parent, root) or ())]


def take_inventory(data: Data) -> Inventory:
    labels = find_files(data.labels.path, LABEL_SUFFIXES, "labels") if data.labels and data.labels.path else {}
    cloud_files = find_cloud_files(data.clouds.path) if data.clouds and data.clouds.path else []
    others, skipped = {*labels, *cloud_files, *([locate(data.dem)] if data.dem else [])}, list[str]()

    def find(places: Iterable[Place]) -> dict[Location, Source]:
        tolerated = skipped if data.skip_unreadable else None
        return find_sources(places, plain=data.sensor == "plain", leave_out=others, skipped=tolerated)

    sources = find(place if isinstance(place, str) else place.model_dump(exclude_none=True) for place in data.images)
    settings = [getattr(data.split, name) for name in SPLITS]
    members: dict[int, set[Location]] = defaultdict(set)
    areas: dict[int, list[Location]] = defaultdict(list)
    for split, locations in enumerate(settings):
        for path in map(locate, locations if isinstance(locations, list) else []):
            if path.suffix.lower() in VECTOR_SUFFIXES:
                areas[split] += find_files([path], VECTOR_SUFFIXES, f"{SPLITS[split]} areas")
            elif path.suffix.lower() in _LIST_SUFFIXES:
                members[split].update(_listed(path, sources.values()))
            else:
                found = find([path])
                sources = sources | {image: source for image, source in found.items() if image not in sources}
                members[split].update(found)
    if not sources:
        raise UserError(skipped[0] if skipped else "data.labels.path takes in every image too. Narrow it.")
    if not any(isinstance(setting, list) for setting in settings):
        # A data set may keep its test labels to itself, as GID does.
        labelled = _by_folder(labels) or range(len(SPLITS))
        by_folder = _by_folder({image: source.root for image, source in sources.items()})
        members = {split: own for split, own in by_folder.items() if split in labelled and settings[split] != 0}
    for one, other in ((TRAIN, VAL), (TRAIN, TEST), (VAL, TEST)):
        # A `train` folder may hold the listed validation images; two lists must not share any.
        both = members.get(one, set()) & members.get(other, set())
        if both and (one == VAL or any(path.endswith(_LIST_SUFFIXES) for path in settings[TRAIN] or ())):
            raise UserError(f"The {SPLITS[one]} and {SPLITS[other]} splits both have {listing(sorted(both), 3)}.")
    given = dict.fromkeys(sources, NO_SPLIT if TRAIN in members else TRAIN)
    for split in sorted(members):
        given |= {image: split for image in given if image in members[split]}
    val, test = (
        0.0 if split in members or split in areas else DEFAULT_FRACTION if settings[split] is None else settings[split]
        for split in (VAL, TEST)
    )
    required = tuple(split for split, setting in enumerate(settings) if setting != 0)
    shares = (1 - val - test, val, test)
    return Inventory(sources, given, shares, dict(areas), list(labels), cloud_files, required, skipped)


def _by_folder(roots: dict[Location, Location]) -> dict[int, set[Location]]:
    """The splits of files that come in `train`, `val` and `test` folders, or none."""
    members: dict[int, set[Location]] = defaultdict(set)
    for file, root in roots.items():
        named = [SPLIT_FOLDERS[name.casefold()] for name in folders_of(file, root) if name.casefold() in SPLIT_FOLDERS]
        if not named:
            return {}
        members[named[-1]].add(file)
    return dict(members) if TRAIN in members else {}


def _listed(list_file: Location, sources: Iterable[Source]) -> list[Location]:
    """A line names an image by its name, its stem, or the end of its path."""
    by_name = defaultdict(list)
    for source in sources:
        for name in {source.name, source.path.name}:
            by_name[name].append(source.path)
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
