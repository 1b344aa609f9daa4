"""An object model's predictions, as a GeoPackage that shows where the input's labels look wrong."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from warnings import catch_warnings

import numpy as np
import pyarrow as pa
import pyogrio
import shapely
import torch

from landtree.chips.object_crops import CropGroup, ExtraBands, plan_crops
from landtree.chips.tiling import group_by_size
from landtree.distributed.executor import Executor
from landtree.errors import UserError, format_list
from landtree.evaluation.evaluator import to_worker_device
from landtree.imagery.labels.object_geometry import NO_DATA, locate_objects
from landtree.imagery.labels.readers import LabelMapping, unique_strings
from landtree.imagery.labels.vector import PolygonLayer
from landtree.imagery.scenes.base import Scene
from landtree.inference.inputs import sample_pixels, scale_warning
from landtree.models.model import Model
from landtree.models.postprocess.prediction import Prediction
from landtree.storage.files import atomic_write
from landtree.storage.paths import Location
from landtree.taxonomy import UNLABELLED
from landtree.utils import progress

_TASK_BYTES = 16 * 2**20


@dataclass
class _Classifier:
    model: Model
    additions: ExtraBands
    threads: int
    gpu: bool

    def __call__(self, cutouts: Sequence[CropGroup]) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each cutout: its tiles' objects, their scores, and a sample of its values."""
        model, found = to_worker_device(self.model, self.threads, self.gpu), []
        for cutout in cutouts:
            if read := list(cutout.read(self.additions)):
                tiles, stored, valid = zip(*read, strict=True)
                scale, offset = cutout.scale_offset(len(model.bands))[..., None, None]
                values = np.where(np.stack(valid)[:, None], np.stack(stored) * scale + offset, np.nan).astype(
                    np.float32
                )
                tensors = (torch.tensor(own, device=model.device) for own in (values, np.stack(valid)))
                scores = torch.cat(model.score(model.normalise(*tensors)), 1).cpu().numpy()
                found.append((np.array([tile.object for tile in tiles]), scores, sample_pixels(values[0])))
        return found


def classify_objects(
    model: Model,
    layer: PolygonLayer,
    field: str | None,
    scenes: Sequence[Scene],
    additions: ExtraBands,
    file: Location,
    executor: Executor,
) -> tuple[dict[str, Any], list[str]]:
    """Every feature is written, with a `status` where it has no class. Returns counts and warnings."""
    described, settings = model.description, model.description.job["data"]["objects"]
    _, geometry, values = layer.features(field)
    placed, positions = (
        locate_objects(layer, geometry, scenes),
        [own.positions(described.inputs.image_bands) for own in scenes],
    )
    cutouts = plan_crops(placed, scenes, positions, described.chip, settings["min_overlap"], settings["most_tiles"])
    groups, found = group_by_size(cutouts, lambda own: own.nbytes, _TASK_BYTES), []
    if groups:
        pool = executor.pool(len(groups))
        for done, part in enumerate(
            executor.map(_Classifier(model, additions, pool.threads, pool.gpus > 0), groups, pool)
        ):
            progress.show("Classifying", done + 1, len(groups))
            found += part
    if not found:
        causes = format_list(dict.fromkeys(note or NO_DATA for note in placed.notes))
        raise UserError(f"No polygon of {layer.path} can be classified: {causes}. Give others with --objects.")
    objects, scores, samples = zip(*found, strict=True)
    tiles = np.bincount(np.concatenate(objects), minlength=len(geometry))
    levels = list(torch.from_numpy(np.concatenate(scores)).split(model.taxonomy.sizes, 1))
    whole = model.combined(levels, np.concatenate(objects))
    prediction = model.decide([level[(tiles > 0).cumsum() - 1] for level in whole], torch.from_numpy(tiles > 0))
    placed.notes[(placed.scenes >= 0) & (tiles == 0)] = NO_DATA
    columns, order = _columns(model, prediction), np.arange(len(geometry))
    warnings = [scale_warning("the images", samples, described.inputs)]
    facts: dict[str, Any] = {"objects": len(geometry), "classified": int((tiles > 0).sum()), "disagreements": None}
    if field:
        labels, unknown = _labels(model, values)
        level, confidence = _disagreement(model, labels, prediction)
        order, facts["disagreements"] = (
            np.argsort(-np.nan_to_num(confidence, nan=-1), stable=True),
            int((level > 0).sum()),
        )
        columns |= {"disagrees_at": pa.array(level, mask=level == 0), "disagreement_confidence": _real(confidence)}
        warnings += (
            [f"The labels {format_list(unknown)} of {layer.path} are no classes of the model."] if unknown else []
        )
    if missed := np.flatnonzero(tiles == 0).tolist():
        causes = format_list(dict.fromkeys(placed.notes[missed]))
        warnings.append(f"{len(missed)} polygons of {layer.path} have no class: {causes}. See their `status`.")
    columns |= {"tiles": pa.array(tiles), "status": pa.array([note or None for note in placed.notes], pa.string())}
    _write(file, layer, geometry, columns, order)
    return facts, list(filter(None, warnings))


def _real(values: np.ndarray) -> pa.Array:
    return pa.array(values.astype(float).round(4), from_pandas=True)


def _columns(model: Model, prediction: Prediction) -> dict[str, pa.Array]:
    taxonomy, columns = model.taxonomy, dict[str, pa.Array]()
    names, codes = pa.array([node.name for node in taxonomy.nodes]), pa.array(model.legend.codes)
    layers = {
        f"level{level + 1}": np.array([*members, UNLABELLED])[prediction.classes[level]]
        for level, members in enumerate(taxonomy.levels)
    }
    for number, (name, nodes) in enumerate((layers | prediction.nodes).items()):
        known = pa.array(nodes, mask=nodes == UNLABELLED)
        columns |= {name: names.take(known), f"{name}_code": codes.take(known)}
        if name in layers:
            columns[f"{name}_confidence"] = _real(prediction.confidence[number])
    return columns


def _labels(model: Model, values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each feature's node, and the values that the model does not know."""
    trained, (distinct, inverse) = model.description.job["data"]["labels"], unique_strings(values)
    meaning = LabelMapping(model.taxonomy, trained["ignore"], classes=trained["classes"])
    nodes, unknown = np.full(len(distinct), UNLABELLED), []
    for index, value in enumerate(distinct):
        try:
            nodes[index] = meaning.nodes([value], "")[0]
        except UserError:
            unknown.append(value)
    return nodes[inverse], unknown


def _disagreement(model: Model, labels: np.ndarray, prediction: Prediction) -> tuple[np.ndarray, np.ndarray]:
    """The first level, from 1, at which label and prediction differ, or 0; and the confidence there, or NaN."""
    truth = model.taxonomy.classes_of_label[labels].T
    differs = (truth >= 0) & (prediction.classes >= 0) & (truth != prediction.classes)
    first, any_level = differs.argmax(0), differs.any(0)
    return (first + 1) * any_level, np.where(any_level, prediction.confidence[first, np.arange(len(labels))], np.nan)


def _write(file: Location, layer: PolygonLayer, geometry: np.ndarray, ours: dict[str, Any], order: np.ndarray) -> None:
    """The input's fields keep their names. Ours give way where one is taken."""
    table = layer.attributes()
    ids, table = table.column(0), table.remove_column(0).replace_schema_metadata()

    def free(name: str) -> str:
        taken = name.casefold() in map(str.casefold, table.column_names)
        return free(f"predicted_{name}") if taken else name

    for name, column in (ours | {"source_fid": ids}).items():
        table = table.append_column(free(name), column)
    kinds = set(shapely.get_type_id(geometry).tolist()) - {-1}
    polygon, several = shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON
    kind = "Polygon" if kinds == {polygon} else "MultiPolygon" if kinds <= {polygon, several} else "Unknown"
    if kind == "MultiPolygon":
        single = shapely.get_type_id(geometry) == polygon
        geometry[single] = shapely.multipolygons(geometry[single, None])
    kind += " Z" if kind != "Unknown" and shapely.has_z(geometry).any() else ""
    shapes, options = free("geometry"), {"FID": free("rank")}
    table = table.append_column(shapes, pa.array(shapely.to_wkb(geometry), pa.binary())).take(order)
    with atomic_write(file) as partial, catch_warnings(action="ignore"):
        where = {"geometry_name": shapes, "geometry_type": kind, "crs": layer.crs}
        pyogrio.write_arrow(table, partial, layer.layer, "GPKG", layer_options=options, **where)
