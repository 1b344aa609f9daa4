"""A model version's card: all that lookups need, in one tag, so that thousands are listed by one query."""

import json
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from landtree.models.metadata import BandInfo, ModelMetadata, TimeSteps
from landtree.storage.files import digest
from landtree.taxonomy import Taxonomy

FORMAT = 1
CARD_TAG = "landtree.card"
LEVEL_METRICS = ("oa", "mf1", "miou")
TREE_METRICS = ("hierarchical_f1", "mistake_severity", "inconsistent")
Card = dict[str, Any]


def taxonomy_name(description: ModelMetadata) -> str:
    return PurePosixPath(description.job["taxonomy"]).stem


def tree_digest(taxonomy: Taxonomy) -> str:
    """The same for the same classes, whatever their order, codes and colours."""
    return digest(sorted(node.path for node in taxonomy.nodes))


def build_card(description: ModelMetadata, outcome: dict[str, Any]) -> Card:
    inputs, parts = description.inputs, description.architecture
    mean, std = (own[: len(inputs.image_bands)] for own in (inputs.mean, inputs.std))
    spread = np.sqrt(np.mean(np.square(std)) + np.var(mean))
    return {
        "format": FORMAT,
        "task": description.task,
        "taxonomy": taxonomy_name(description),
        "tree": tree_digest(description.taxonomy),
        "method": parts["method"]["name"],
        "backbone": parts["backbone"]["name"],
        "source": description.source and description.source.uri,
        "sensor": inputs.sensor,
        "bands": inputs.bands_per_date,
        "resolution": inputs.resolution,
        "data_fingerprint": description.data_fingerprint,
        "monitor": description.job["train"]["monitor"],
        "parameters": outcome.get("parameters"),
        "chips_per_second": outcome.get("chips_per_second"),
        "val": _brief(outcome.get("val")),
        "test": _brief(outcome.get("test")),
        "reading": {
            "sensor": description.job["data"]["sensor"],
            "source_bands": inputs.source_bands if inputs.source_bands != inputs.bands_per_date else None,
            "time": inputs.time and [inputs.time.mode, inputs.time.steps],
            "values": [float(np.mean(mean)), float(spread)],
        },
    }


def _brief(metrics: dict[str, Any] | None) -> dict[str, Any] | None:
    if metrics is None:
        return None
    levels = [{name: level[name] for name in LEVEL_METRICS} for level in metrics["levels"]]
    return {name: metrics[name] for name in TREE_METRICS} | {"levels": levels}


def read_card(tags: dict[str, str]) -> Card | None:
    """None for a version that landtree did not register."""
    try:
        card = json.loads(tags[CARD_TAG])
    except (KeyError, ValueError):
        return None
    return card if isinstance(card, dict) and isinstance(card.get("format"), int) else None


def approximate_band_info(card: Card) -> BandInfo:
    """Enough to tell whether an image suits the model. One mean and deviation stand for all bands."""
    reading, bands = card["reading"], card["bands"]
    return BandInfo(
        bands=bands,
        source_bands=reading["source_bands"] or bands,
        scale=[],
        offset=[],
        nodata=None,
        mean=reading["values"][:1],
        std=reading["values"][1:],
        resolution=card["resolution"],
        time=reading["time"] and TimeSteps(mode=reading["time"][0], steps=reading["time"][1], bands=bands),
        sensor=card["sensor"],
    )
