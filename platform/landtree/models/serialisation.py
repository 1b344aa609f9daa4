"""A model's two files: `model.json` and `weights.safetensors`. Neither holds a pickle."""

import hashlib

import safetensors.torch
from torch import Tensor

from landtree.models.metadata import METADATA_FILE, WEIGHTS_FILE, ModelMetadata, incomplete_model_error
from landtree.storage.files import write_bytes
from landtree.storage.paths import Location

Weights = dict[str, Tensor]


def write_model(folder: Location, metadata: ModelMetadata, weights: Weights) -> None:
    """Writes the weights first, so that a new folder with a `model.json` is complete."""
    write_bytes(folder / WEIGHTS_FILE, safetensors.torch.save(weights))
    write_bytes(folder / METADATA_FILE, metadata.model_dump_json(indent=1).encode())


def read_weights(folder: Location) -> Weights:
    try:
        return safetensors.torch.load((folder / WEIGHTS_FILE).read_bytes())
    except (FileNotFoundError, safetensors.SafetensorError) as error:
        raise incomplete_model_error(folder, error) from None


def compute_checksum(metadata: ModelMetadata, weights: Weights) -> str:
    """Hashes both files' content. Keys of maps, runs and stores include this, so it must stay as it is."""
    return hashlib.sha256(safetensors.torch.save(weights) + metadata.model_dump_json().encode()).hexdigest()
