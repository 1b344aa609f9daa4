"""`landtree predict`."""

from collections import Counter
from collections.abc import Sequence
from os.path import commonpath
from pathlib import Path
from typing import Any

from landtree.commands.load import load_model
from landtree.errors import UserError, listing
from landtree.imagery.sources import find_images
from landtree.mapping.inputs import open_for_model, resolution_warning
from landtree.mapping.maps import map_scenes
from landtree.mapping.table import classify_scenes
from landtree.models.architecture import Decoding
from landtree.models.saved import DEFAULT_OVERLAP, Model
from landtree.runtime import progress
from landtree.runtime.files import local_path, make_folder

_MOST_WARNINGS = 10


def predict(
    model: Model | str | Path,
    images: str | Path | Sequence[str | Path],
    output: str | Path,
    *,
    workspace: str | Path | None = None,
    window: int | None = None,
    overlap: float = DEFAULT_OVERLAP,
    decode: Decoding | None = None,
    band_names: Sequence[str] | None = None,
    fresh: bool = False,
) -> dict[str, Any]:
    """Writes `output/<image stem>/level1.tif` … and `confidence.tif`, or for scenes `output/predictions.csv`.

    `window` is the side of what the network sees at once, by default its training chip. Neighbouring windows
    share the fraction `overlap` of it.
    """
    if not 0 <= overlap <= 0.9 or (window is not None and not 4 <= window <= 4096):
        raise UserError("The overlap is a fraction from 0 to 0.9, and the window is 4 to 4096 pixels.")
    output = local_path(output)
    found = find_images([images] if isinstance(images, str | Path) else images)
    # An output folder inside the input folder holds earlier maps, which are not images.
    paths = [path for path, root in found.items() if not (root in output.parents and output in path.parents)]
    loaded = model if isinstance(model, Model) else load_model(model, workspace=workspace)
    loaded = loaded.decoded(decode) if decode else loaded
    description = loaded.description
    if window not in (None, description.chip) and (loaded.network.fixed_size or not description.dense):
        raise UserError(f"This model takes windows of {description.chip} pixels alone. Leave --window out.")
    opened = [open_for_model(path, description.inputs, band_names) for path in paths]
    scenes = [scene for scene, _ in opened]
    doubts = [warning for _, warning in opened] + [resolution_warning(scene, description.inputs) for scene in scenes]
    early = list(dict.fromkeys(filter(None, doubts)))
    progress.warn(*early[:_MOST_WARNINGS])
    make_folder(output)
    if description.dense:
        uri = description.job["name"] if isinstance(model, Model) else str(model)
        folders = [output / name for name in _folder_names(paths)]
        outputs, late = map_scenes(loaded, uri, scenes, folders, window or description.chip, overlap, fresh)
    else:
        outputs, late = classify_scenes(loaded, scenes, output)
    progress.warn(*late[:_MOST_WARNINGS])
    return {"outputs": [str(path) for path in outputs], "warnings": early + late}


def _folder_names(paths: Sequence[Path]) -> list[Path]:
    """The stem, below as many of the image's folders as tell it from images of the same stem."""
    stems = Counter(path.stem for path in paths)
    shared = {
        stem: commonpath([path.parent for path in paths if path.stem == stem]) for stem in stems if stems[stem] > 1
    }
    names = [path.parent.relative_to(shared.get(path.stem, path.parent)) / path.stem for path in paths]
    if clashing := [name for name, count in Counter(names).items() if count > 1]:
        raise UserError(f"Several images would be mapped into {listing(clashing)}. Rename them, or map them apart.")
    return names
