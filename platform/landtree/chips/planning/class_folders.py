"""Labels of whole images, from the names of the folders that they lie in."""

from landtree.chips.planning.given_splits import SPLIT_FOLDERS, list_folder_names
from landtree.chips.planning.inventory import Inventory
from landtree.chips.planning.label_table import ImageLabels
from landtree.config.data import DataConfig
from landtree.errors import ConfigError, DataError, did_you_mean
from landtree.storage.paths import Location
from landtree.taxonomy import Taxonomy


def read_folder_labels(data: DataConfig, taxonomy: Taxonomy, inventory: Inventory) -> ImageLabels:
    """Finds each image's node. Images in ignored folders are left out."""
    ignored = {str(value) for value in data.labels.ignore} if data.labels else set()
    node_by_folder: dict[Location, int] = {}
    labels = {}
    for image in inventory.images:
        folder_names = list_folder_names(image.path, image.root)
        if not ignored.isdisjoint(folder_names):
            continue
        folder = image.path.parent
        if folder not in node_by_folder:
            node_by_folder[folder] = _find_node(folder, folder_names, taxonomy)
        labels[image.path] = [node_by_folder[folder]]
    if not labels:
        raise ConfigError("data.labels.ignore leaves no image.")
    return labels


def _find_node(folder: Location, names: list[str], taxonomy: Taxonomy) -> int:
    """Matches as many of the innermost folders as end a class's path, to tell `forest/mixed` from `crops/mixed`."""
    # Splits may lie below the classes, as in `forest/train`.
    while len(names) > 1 and names[-1].casefold() in SPLIT_FOLDERS and taxonomy.find(names[-1]) is None:
        names = names[:-1]
    for start in range(len(names) - 1):
        node = taxonomy.find_named(names[start:])
        if node is not None:
            return node
    node = taxonomy.find(names[-1])
    if node is None:
        hint = did_you_mean(names[-1], (known.name for known in taxonomy.nodes))
        raise DataError(
            f"The folder {folder} names no class of the taxonomy. {hint} "
            "To leave it out, list it in data.labels.ignore."
        )
    return node
