"""The splits that the user gives: as `train`, `val` and `test` folders, as lists of images, or as areas."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from landtree.chips.splits.assign import NO_SPLIT, SPLITS, TEST, TRAIN, VAL
from landtree.config.data import DEFAULT_FRACTION, SplitConfig
from landtree.errors import ConfigError, DataError, format_list
from landtree.imagery.labels.vector import VECTOR_SUFFIXES
from landtree.imagery.sources.base import SceneRef
from landtree.storage.listing import find_files
from landtree.storage.paths import Location, relative_parts, to_location
from landtree.storage.text import read_text

SPLIT_FOLDERS = {
    "train": TRAIN,
    "training": TRAIN,
    "val": VAL,
    "valid": VAL,
    "validation": VAL,
    "test": TEST,
    "testing": TEST,
}
_LIST_SUFFIXES = (".txt", ".csv", ".lst")

SceneRefs = dict[Location, SceneRef]
FilesBySplit = dict[int, set[Location]]


@dataclass(frozen=True)
class GivenSplits:
    scene_refs: SceneRefs
    """The job's images, and after them those that only `data.split` names."""
    images: FilesBySplit
    areas: dict[int, list[Location]]

    def split_by_image(self) -> dict[Location, int]:
        """Returns each image's split. An image in no given split is for training, unless that is given too."""
        splits = dict.fromkeys(self.scene_refs, NO_SPLIT if TRAIN in self.images else TRAIN)
        for split in sorted(self.images):  # Held-out splits win.
            splits |= dict.fromkeys(self.images[split], split)
        return splits

    def drawn_shares(self, config: SplitConfig) -> tuple[float, float, float]:
        """Returns the shares in which the training images are divided. A given split takes none of them."""
        val = self._drawn_share(VAL, config)
        test = self._drawn_share(TEST, config)
        return 1 - val - test, val, test

    def _drawn_share(self, split: int, config: SplitConfig) -> float:
        if split in self.images or split in self.areas:
            return 0.0
        setting = config.settings[split]
        return DEFAULT_FRACTION if setting is None else setting


def find_given_splits(
    config: SplitConfig,
    scene_refs: SceneRefs,
    label_roots: Mapping[Location, Location],
    find_images: Callable[[Sequence[Location]], SceneRefs],
) -> GivenSplits:
    """Follows the paths in `data.split` or, if it has none, the names of the images' folders.

    `label_roots` has the folder under which each label file was found.
    """
    if any(isinstance(setting, list) for setting in config.settings):
        given = _read_split_paths(config, scene_refs, find_images)
    else:
        given = GivenSplits(scene_refs, _read_split_folders(config, scene_refs, label_roots), areas={})
    _check_disjoint(given.images, config)
    return given


def list_folder_names(path: Location, root: Location) -> list[str]:
    """Lists the names of the folders from `root`, under which a file was found, down to the file's own."""
    return [root.name, *(relative_parts(path.parent, root) or ())]


class ImageIndex:
    """Finds an image by its name, its stem, or the end of its path."""

    def __init__(self, images: Iterable[SceneRef]) -> None:
        self._paths_by_name = defaultdict(list)
        for image in images:
            for name in {image.name, image.path.name}:
                self._paths_by_name[name].append(image.path)

    def find(self, entry: str, origin: str) -> Location:
        """Returns the one image that `entry` means. `origin` says where the entry stands, for messages."""
        path = Path(entry.replace("\\", "/"))
        parts = tuple(part for part in path.parts if part != "..")
        matches = [image for image in self._paths_by_name[path.name] if image.parts[-len(parts) : -1] == parts[:-1]]
        if not matches:
            raise DataError(f"{origin}: '{entry}' is not among data.images.")
        if len(matches) > 1:
            raise DataError(f"{origin}: '{entry}' could be any of {format_list(matches, 3)}.")
        return matches[0]


def _read_split_paths(
    config: SplitConfig, scene_refs: SceneRefs, find_images: Callable[[Sequence[Location]], SceneRefs]
) -> GivenSplits:
    """Each path is a polygon file, a list of images, or more images."""
    scene_refs = dict(scene_refs)
    images: FilesBySplit = defaultdict(set)
    areas: dict[int, list[Location]] = defaultdict(list)
    for split, setting in enumerate(config.settings):
        if not isinstance(setting, list):
            continue
        for path in map(to_location, setting):
            suffix = path.suffix.lower()
            if suffix in VECTOR_SUFFIXES:
                areas[split] += find_files([path], VECTOR_SUFFIXES, f"{SPLITS[split]} areas")
            elif suffix in _LIST_SUFFIXES:
                images[split].update(_read_image_list(path, scene_refs.values()))
            else:
                split_refs = find_images([path])
                images[split].update(split_refs)
                for image, scene_ref in split_refs.items():
                    scene_refs.setdefault(image, scene_ref)
    return GivenSplits(scene_refs, dict(images), dict(areas))


def _read_image_list(list_file: Location, images: Iterable[SceneRef]) -> list[Location]:
    index = ImageIndex(images)
    listed = []
    for number, line in enumerate(read_text(list_file, "split list").split("\n"), 1):
        entry = line.strip().strip('"')
        if entry and not entry.startswith("#"):
            listed.append(index.find(entry, f"{list_file}, line {number}"))
    if not listed:
        raise DataError(f"The split list {list_file} is empty.")
    return listed


def _read_split_folders(
    config: SplitConfig, scene_refs: SceneRefs, label_roots: Mapping[Location, Location]
) -> FilesBySplit:
    images = _sort_by_split_folder({path: scene_ref.root for path, scene_ref in scene_refs.items()})
    # A data set may keep its test labels to itself, as GID does.
    labelled_splits = _sort_by_split_folder(label_roots) or range(len(SPLITS))
    return {split: paths for split, paths in images.items() if split in labelled_splits and config.settings[split] != 0}


def _sort_by_split_folder(roots: Mapping[Location, Location]) -> FilesBySplit:
    """Sorts files by their innermost split folder. Returns nothing unless all have one, and some are for training."""
    files: FilesBySplit = defaultdict(set)
    for file, root in roots.items():
        names = [name.casefold() for name in list_folder_names(file, root)]
        splits = [SPLIT_FOLDERS[name] for name in names if name in SPLIT_FOLDERS]
        if not splits:
            return {}
        files[splits[-1]].add(file)
    return dict(files) if TRAIN in files else {}


def _check_disjoint(images: FilesBySplit, config: SplitConfig) -> None:
    for first, second in ((TRAIN, VAL), (TRAIN, TEST), (VAL, TEST)):
        shared = images.get(first, set()) & images.get(second, set())
        if not shared:
            continue
        # A `train` folder may hold the listed validation images, but a list of training images must not.
        if first == TRAIN and not any(path.endswith(_LIST_SUFFIXES) for path in config.settings[TRAIN] or ()):
            continue
        names = format_list(sorted(shared), 3)
        raise ConfigError(f"The {SPLITS[first]} and {SPLITS[second]} splits both have {names}.")
