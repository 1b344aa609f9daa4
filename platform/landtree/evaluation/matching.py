"""Matching a model's classes and bands to those of a job that it was not trained on."""

import numpy as np

from landtree.bands import are_placeholder_names, find_bands
from landtree.errors import ModelError, format_list
from landtree.models.model import Model
from landtree.taxonomy import UNLABELLED, Taxonomy
from landtree.taxonomy.entries import format_path


def match_nodes(model_tree: Taxonomy, job_tree: Taxonomy) -> np.ndarray:
    """The model's node for each of the job's, followed by UNLABELLED.

    Classes are matched by their paths, so the two trees may differ in order and codes.
    """
    node_by_path = {node.path: index for index, node in enumerate(model_tree.nodes)}
    unknown = [format_path(node.path) for node in job_tree.nodes if node.path not in node_by_path]
    if unknown:
        raise ModelError(f"The job's taxonomy has classes that the model lacks: {format_list(unknown, 4)}.")
    return np.array([*(node_by_path[node.path] for node in job_tree.nodes), UNLABELLED])


def match_bands(model: Model, bands: list[str], chip: int) -> list[int]:
    """Where chips of these bands have the model's. Refuses chips that the model cannot take."""
    model_chip = model.metadata.chip
    if chip != model_chip and model.network.fixed_size:
        raise ModelError(
            f"The model takes chips of {model_chip} pixels, and the job has {chip}. Set data.chip to {model_chip}."
        )
    positions = [position for position in find_bands(model.bands, bands) if position is not None]
    # Unnamed bands match by their order alone, which means nothing if the counts differ.
    is_ambiguous = are_placeholder_names(model.metadata.inputs.image_bands) and len(bands) != len(positions)
    if len(positions) < len(model.bands) or is_ambiguous:
        raise ModelError(
            f"The model needs the bands {format_list(model.bands, 16)}, and the job has {format_list(bands, 16)}. "
            "Check data.bands and data.band_names."
        )
    return positions
