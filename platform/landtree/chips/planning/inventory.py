"""The files that a job's `data` section stands for, and the splits that the user gave them. Nothing is opened."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from landtree.chips.splits.assign import NO_SPLIT, SPLITS, TEST, TRAIN, VAL
from landtree.config.data import DEFAULT_FRACTION, DataConfig, LabelConfig
from landtree.errors import UserError, format_list
from landtree.imagery.formats.gdal import RASTER_SUFFIXES
from landtree.imagery.labels.readers import LABEL_SUFFIXES
from landtree.imagery.labels.vector import VECTOR_SUFFIXES
from landtree.imagery.sources.base import SceneRef
from landtree.imagery.sources.discovery import ImageSpec, find_scenes
from landtree.imagery.sources.open import find_cloud_files
from landtree.models.transfer_learning import PinnedModel
from landtree.registry.files import load_pinned
from landtree.storage.listing import find_files
from landtree.storage.paths import Location, relative_parts, to_location
from landtree.storage.text import read_text

SPLIT_FOLDERS = {"train": TRAIN, "training": TRAIN, "val": VAL, "valid": VAL, "validation": VAL}
SPLIT_FOLDERS |= {"test": TEST, "testing": TEST}
_LIST_SUFFIXES = (".txt", ".csv", ".lst")


@dataclass(frozen=True)
class Inventory:
    sources: dict[Location, SceneRef]
    given: dict[Location, int]
    """TRAIN for the images that the drawn splits come from, VAL or TEST for given ones, NO_SPLIT if unused."""
    shares: tuple[float, float, float]
    """How the TRAIN images are divided."""
    areas: dict[int, list[Location]]
    labels: list[tuple[LabelConfig, list[Location]]]
    """Each source of labels, and its files."""
    cloud_files: list[Location]
    required: tuple[int, ...]
    """The splits that must not be empty."""
    skipped: list[str]
    layers: dict[str, list[Location]]
    scores: PinnedModel | None
    """For objects: the further rasters by name, and the model whose scores are bands."""

    @property
    def images(self) -> list[SceneRef]:
        return [self.sources[image] for image, split in self.given.items() if split != NO_SPLIT]

    @property
    def other_files(self) -> list[Location]:
        groups = [*(files for _, files in self.labels), self.cloud_files, *self.areas.values(), *self.layers.values()]
        return [file for files in groups for file in files]


def folders_of(path: Location, root: Location) -> list[str]:
    """The names from the folder that a file was found under, itself included, down to the file's own."""
    return [root.name, *(relative_parts(path.parent, root) or ())]


def find_inputs(data: DataConfig, workspace: str | Path | None = None) -> Inventory:
    label_sources = [source for source in data.labels.sources if source.path] if data.labels else []
    found_labels = [find_files(source.path or (), LABEL_SUFFIXES, "labels") for source in label_sources]
    labels = {file: root for files in found_labels for file, root in files.items()}
    layers = find_layers(data.objects.layers)
    cloud_files = find_cloud_files(data.clouds.path) if data.clouds and data.clouds.path else []
    others, skipped = {*labels, *cloud_files, *([to_location(data.dem)] if data.dem else [])}, list[str]()
    others |= {file for files in layers.values() for file in files}

    def find(places: Iterable[ImageSpec]) -> dict[Location, SceneRef]:
        tolerated = skipped if data.skip_unreadable else None
        return find_scenes(places, plain=data.sensor == "plain", leave_out=others, skipped=tolerated)

    sources = find(place if isinstance(place, str) else place.model_dump(exclude_none=True) for place in data.images)
    settings = data.split.settings
    members: dict[int, set[Location]] = defaultdict(set)
    areas: dict[int, list[Location]] = defaultdict(list)
    for split, locations in enumerate(settings):
        for path in map(to_location, locations if isinstance(locations, list) else []):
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
            raise UserError(f"The {SPLITS[one]} and {SPLITS[other]} splits both have {format_list(sorted(both), 3)}.")
    given = dict.fromkeys(sources, NO_SPLIT if TRAIN in members else TRAIN)
    for split in sorted(members):
        given |= {image: split for image in given if image in members[split]}
    val, test = (
        0.0 if split in members or split in areas else DEFAULT_FRACTION if settings[split] is None else settings[split]
        for split in (VAL, TEST)
    )
    required = tuple(split for split, setting in enumerate(settings) if setting != 0)
    shares = (1 - val - test, val, test)
    scores = load_pinned(data.objects.scores, workspace) if data.objects.scores else None
    by_source = [(source, list(files)) for source, files in zip(label_sources, found_labels, strict=True)]
    return Inventory(sources, given, shares, dict(areas), by_source, cloud_files, required, skipped, layers, scores)


def find_layers(layers: Mapping[str, Iterable[str]]) -> dict[str, list[Location]]:
    return {name: list(find_files(places, RASTER_SUFFIXES, f"layer '{name}'")) for name, places in layers.items()}


def _by_folder(roots: dict[Location, Location]) -> dict[int, set[Location]]:
    """The splits of files that come in `train`, `val` and `test` folders, or none."""
    members: dict[int, set[Location]] = defaultdict(set)
    for file, root in roots.items():
        named = [SPLIT_FOLDERS[name.casefold()] for name in folders_of(file, root) if name.casefold() in SPLIT_FOLDERS]
        if not named:
            return {}
        members[named[-1]].add(file)
    return dict(members) if TRAIN in members else {}


class ImageNames:
    """Finds an image by its name, its stem, or the end of its path."""

    def __init__(self, sources: Iterable[SceneRef]) -> None:
        self._by_name = defaultdict(list)
        for source in sources:
            for name in {source.name, source.path.name}:
                self._by_name[name].append(source.path)

    def find(self, entry: str, origin: str) -> Location:
        path = Path(entry.replace("\\", "/"))
        parts = tuple(part for part in path.parts if part != "..")
        matches = [image for image in self._by_name[path.name] if image.parts[-len(parts) : -1] == parts[:-1]]
        if len(matches) != 1:
            found = f"could be any of {format_list(matches, 3)}" if matches else "is not among data.images"
            raise UserError(f"{origin}: '{entry}' {found}.")
        return matches[0]


def _listed(list_file: Location, sources: Iterable[SceneRef]) -> list[Location]:
    names, lines = ImageNames(sources), read_text(list_file, "split list").split("\n")
    entries = ((number, line.strip().strip('"')) for number, line in enumerate(lines, 1))
    chosen = [names.find(own, f"{list_file}, line {number}") for number, own in entries if own and own[0] != "#"]
    if not chosen:
        raise UserError(f"The split list {list_file} is empty.")
    return chosen
