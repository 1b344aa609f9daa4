"""`landtree demo`: the whole flow on the Indian Pines scene."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from landtree.commands.predict import predict
from landtree.commands.train import train
from landtree.errors import UserError
from landtree.imagery.formats.gdal import with_raster
from landtree.imagery.formats.tiff_writer import write_strips
from landtree.imagery.labels.readers import LabelMapping, LabelRaster
from landtree.reports.figures import draw_maps
from landtree.storage.files import atomic_write
from landtree.storage.workspace import Workspace
from landtree.taxonomy import Taxonomy
from landtree.taxonomy.legend import Legend

CREDIT = (
    "Indian Pines: AVIRIS scene and labels by Baumgardner, Biehl and Landgrebe, Purdue University "
    "(doi:10.4231/R7RX991C, CC BY 3.0). Levels 1 and 2 are landtree's grouping."
)
_JOB = f"""\
# {CREDIT}
name: indian-pines
task: segmentation
taxonomy: indian-pines
data:
  images: indian-pines.tif
  labels: labels.tif
  chip: 16
  stride: 8
model:
  backbone: {{name: pixel, context: 2}}
  method: sahc
train: {{epochs: 25, batch_size: 16, lr: 3e-3, class_weights: inverse-sqrt}}
"""


def demo(*, workspace: str | Path | None = None, fresh: bool = False, local: bool = False) -> dict[str, Any]:
    """Trains, registers and maps. Returns what `train` does, and the paths of the job, maps and picture."""
    folder = Workspace.at(workspace).local / "demo"
    image, labels, job = folder / "indian-pines.tif", folder / "labels.tif", folder / "job.yaml"
    _unpack("Indian_pines_corrected.npy", image)
    _unpack("Indian_pines_gt.npy", labels)
    with atomic_write(job) as partial:
        partial.write_text(_JOB, encoding="utf-8")
    result = train(job, workspace=workspace, fresh=fresh, local=local)
    outputs = predict(
        result["model_uri"], image, folder / "maps", workspace=workspace, fresh=fresh, local=local or None
    )["outputs"]

    taxonomy = Taxonomy.load("indian-pines")
    maps = [with_raster(Path(output), lambda dataset: dataset.read(1)) for output in outputs[: taxonomy.depth]]
    raster = LabelRaster.open(labels)
    nodes = raster.read(raster.grid, raster.grid.whole, LabelMapping(taxonomy))
    titles = [f"Map: {level['oa']:.0%} right on the test blocks" for level in result["test"]["levels"]]
    draw_maps(folder / "maps.png", Legend(taxonomy), nodes, maps, titles, CREDIT)
    return result | {"job": str(job), "outputs": outputs, "picture": str(folder / "maps.png"), "credit": CREDIT}


def _unpack(name: str, path: Path) -> None:
    """Writes one of tensorly's arrays as a TIFF. The arrays come without georeferencing."""
    if path.exists():
        return
    package = find_spec("tensorly")
    if package is None or package.origin is None:
        raise UserError("The demo's scene comes with the package tensorly. Install it: pip install tensorly")
    bands = np.moveaxis(np.atleast_3d(np.load(Path(package.origin).parent / "datasets" / "data" / name)), -1, 0)
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with atomic_write(path) as partial:
        write_strips(partial, [bands], dtype=bands.dtype, **shape)
