"""A trained model: its two files, and prediction from pixel values."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

import numpy as np
import safetensors.torch
import torch
from pydantic import ValidationError
from torch import Tensor

from landtree.errors import UserError, listing, suggestion
from landtree.models.architecture import Architecture, Decoding
from landtree.models.catalogue import UserEntries
from landtree.models.decoding import decode
from landtree.models.description import DESCRIPTION_FILE, WEIGHTS_FILE, Description
from landtree.models.hardware import memory_format
from landtree.models.network import Network
from landtree.models.windows import blend, window_starts
from landtree.resizing import resize
from landtree.runtime.files import write_bytes
from landtree.runtime.locations import Location, locate
from landtree.settings import explain
from landtree.taxonomy import UNLABELLED, Taxonomy
from landtree.taxonomy.legend import Legend

DEFAULT_OVERLAP = 0.25


@dataclass(frozen=True)
class Prediction:
    """Both are (levels, ...). Where there is no data, the class is UNLABELLED and the confidence NaN."""

    classes: np.ndarray
    confidence: np.ndarray


class Model:
    """A network with its class tree, bands and normalisation."""

    def __init__(self, description: Description) -> None:
        self.description = description
        try:
            architecture = Architecture.model_validate(description.architecture)
        except ValidationError as error:
            raise UserError(f"Cannot build this model: {explain(error)}") from None
        self.decoding: Decoding = architecture.decode
        self.network = Network(architecture, self.taxonomy, len(self.bands), description.chip, description.dense)
        self.legend = Legend(self.taxonomy)
        self.to(torch.device("cpu"))

    @property
    def taxonomy(self) -> Taxonomy:
        return self.description.taxonomy

    @property
    def bands(self) -> list[str]:
        return self.description.inputs.bands

    def to(self, device: torch.device) -> "Model":
        self.device = device
        self.memory_format = memory_format(self.network, device)
        self.network.to(device, memory_format=self.memory_format)  # type: ignore[call-overload]
        inputs = self.description.inputs
        self._mean, self._std = torch.tensor([inputs.mean, inputs.std], device=device)[..., None, None]
        return self

    def decoded(self, how: Decoding) -> "Model":
        """The same network with another way of decoding."""
        if how not in get_args(Decoding):
            raise UserError(f"Unknown decoding '{how}'. {suggestion(how, get_args(Decoding))}")
        other = Model.__new__(Model)
        other.__dict__ = self.__dict__ | {"decoding": how}
        return other

    def normalise(self, values: Tensor, valid: Tensor) -> Tensor:
        """Physical values (..., bands, H, W) as the network takes them. No data becomes the mean."""
        return ((values - self._mean) / self._std).masked_fill_(~valid.unsqueeze(-3), 0)

    @torch.inference_mode()
    def score(self, images: Tensor) -> list[Tensor]:
        """Normalised chips to log-probabilities per level."""
        scores = self.network.eval()(images.contiguous(memory_format=self.memory_format))
        if any(level.isnan().any() for level in scores):
            raise UserError(
                "The model's scores are NaN. Its training diverged, so lower train.lr, or the image has "
                "huge values that should be its nodata."
            )
        return scores

    @torch.inference_mode()
    def predict_area(self, values: np.ndarray, window: int, starts: tuple[Sequence[int], Sequence[int]]) -> Prediction:
        """Physical values (bands, H, W), seen through the windows that start at these rows and columns."""
        pixels = torch.tensor(values, device=self.device)
        valid = pixels.isfinite().all(0)
        scores = blend(self.score, self.normalise(pixels, valid), valid, window, starts, self.taxonomy.sizes)
        prediction = self._decide(scores, valid[None])
        return Prediction(prediction.classes[:, 0], prediction.confidence[:, 0])

    @torch.inference_mode()
    def predict_scenes(self, images: Sequence[np.ndarray]) -> Prediction:
        """Physical values (bands, H, W) of any sizes, to a class per image."""
        resized = [resize(image, np.isfinite(image).all(0), self.description.chip) for image in images]
        values, valid = (torch.tensor(np.stack(part), device=self.device) for part in zip(*resized, strict=True))
        return self._decide(self.score(self.normalise(values, valid)), valid.flatten(1).any(1))

    def predict(self, images: np.ndarray) -> dict[str, np.ndarray]:
        """Physical values (N, bands, H, W) or (bands, H, W), with NaN for no data, to class codes.

        `level1`, `level2` … are (N, H, W), or (N,) for scenes. `confidence` has the levels as its second
        axis. For a single image, N is left out.
        """
        images = np.asarray(images, dtype=np.float32)
        if images.ndim == 3:
            return {name: batch[0] for name, batch in self.predict(images[None]).items()}
        if images.ndim != 4 or images.shape[1] != len(self.bands) or not images.size:
            raise UserError(
                f"The model takes images shaped (N, {len(self.bands)}, rows, columns), with the bands "
                f"{listing(self.bands)}. It was given {images.shape}."
            )
        chip = self.description.chip
        if self.description.dense:
            rows, columns = (window_starts(side, chip, DEFAULT_OVERLAP) for side in images.shape[2:])
            parts = [self.predict_area(image, chip, (rows, columns)) for image in images]
            join = np.stack
        else:
            parts = [self.predict_scenes(list(images[first : first + 64])) for first in range(0, len(images), 64)]
            join = np.concatenate  # type: ignore[assignment]
        classes = join([part.classes for part in parts], 1)
        codes = {f"level{level + 1}": self.legend.encode(level, of_level) for level, of_level in enumerate(classes)}
        return codes | {"confidence": join([part.confidence for part in parts], 1).swapaxes(0, 1)}

    def _decide(self, scores: list[Tensor], valid: Tensor) -> Prediction:
        classes = decode(self.taxonomy, scores, self.decoding).movedim(1, 0)
        chosen = [level.gather(1, index[:, None])[:, 0] for level, index in zip(scores, classes, strict=True)]
        confidence = torch.stack(chosen).exp().clamp_max(1).masked_fill(~valid, torch.nan)
        return Prediction(classes.masked_fill(~valid, UNLABELLED).short().cpu().numpy(), confidence.cpu().numpy())

    def weights(self) -> dict[str, Tensor]:
        """A copy on the CPU."""
        state = self.network.state_dict()
        return {
            name: value.to("cpu", memory_format=torch.contiguous_format, copy=True) for name, value in state.items()
        }

    def checksum(self) -> str:
        content = safetensors.torch.save(self.weights()) + self.description.model_dump_json().encode()
        return hashlib.sha256(content).hexdigest()

    def save(self, folder: str | Location) -> None:
        write_bytes(locate(folder) / WEIGHTS_FILE, safetensors.torch.save(self.weights()))
        write_bytes(locate(folder) / DESCRIPTION_FILE, self.description.model_dump_json(indent=1).encode())

    @classmethod
    def load(cls, folder: str | Location) -> "Model":
        folder = locate(folder)
        try:
            return _rebuild(Description.load(folder), (folder / WEIGHTS_FILE).read_bytes())
        except (FileNotFoundError, safetensors.SafetensorError) as error:
            raise UserError(f"{folder} is not a whole landtree model: {error}") from None

    def __reduce__(self) -> tuple[object, ...]:
        # The user's own classes come first, since the model is built from them.
        return _unpickle, (UserEntries(), self.description, safetensors.torch.save(self.weights()), self.decoding)


def _unpickle(_: UserEntries, description: Description, weights: bytes, decoding: Decoding) -> Model:
    return _rebuild(description, weights).decoded(decoding)


def _rebuild(description: Description, weights: bytes) -> Model:
    # Building draws initial weights, which should not move the caller's random numbers on.
    with torch.random.fork_rng(devices=[]):
        model = Model(description)
    model.network.load_state_dict(safetensors.torch.load(weights))
    model.network.eval()
    return model
