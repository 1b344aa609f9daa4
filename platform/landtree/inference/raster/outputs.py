"""The rasters that a model writes for a scene, and how each is made of a prediction."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from landtree.taxonomy.entries import path_text
from landtree.taxonomy.legend import Legend
from landtree.taxonomy.sets import presence_per_level

if TYPE_CHECKING:
    from landtree.models.model import Model
    from landtree.models.postprocess.prediction import Prediction


@dataclass(frozen=True)
class OutputRaster:
    name: str
    bands: Sequence[str]
    dtype: Any
    nodata: float
    values: Callable[["Prediction"], np.ndarray]
    """(bands, H, W)."""
    legend: Legend | None = None
    nodes: Sequence[int] = ()
    """The classes that its pixels may hold."""

    @property
    def file(self) -> str:
        return f"{self.name}.tif"


def output_rasters(model: "Model") -> list[OutputRaster]:
    """A level of a multi-label model has a band per class, and its confidence one per leaf."""
    taxonomy, legend, layers = model.taxonomy, model.legend, []
    names = [f"level{number}" for number in range(1, taxonomy.depth + 1)]
    for level, (name, nodes) in enumerate(zip(names, taxonomy.levels, strict=True)):
        if model.description.multilabel:
            paths = [path_text(taxonomy.nodes[node].path) for node in nodes]
            layers.append(OutputRaster(name, paths, "uint8", 255, partial(_presences, legend, level)))
        else:
            layers.append(
                OutputRaster(name, [name], legend.dtype, legend.nodata, partial(_codes, legend, level), legend, nodes)
            )
    bands = layers[-1].bands if model.description.multilabel else names
    layers.append(OutputRaster("confidence", bands, "float32", np.nan, _confidence))
    for name, own in model.further_legends.items():
        layers.append(
            OutputRaster(name, [name], own.dtype, own.nodata, partial(_nodes, own, name), own, range(len(own.codes)))
        )
    return layers


def _confidence(prediction: "Prediction") -> np.ndarray:
    """Rounded to five digits. The last byte is noise, which would be half of the compressed file."""
    bits = prediction.confidence.astype(np.float32).view(np.uint32)
    bits += 0x80
    bits &= 0xFFFFFF00
    return bits.view(np.float32)


def _presences(legend: Legend, level: int, prediction: "Prediction") -> np.ndarray:
    return presence_per_level(legend.taxonomy, prediction.classes)[level].astype(np.uint8)


def _codes(legend: Legend, level: int, prediction: "Prediction") -> np.ndarray:
    return legend.encode(level, prediction.classes[level : level + 1])


def _nodes(legend: Legend, name: str, prediction: "Prediction") -> np.ndarray:
    return legend.encode_nodes(prediction.nodes[name][None])
