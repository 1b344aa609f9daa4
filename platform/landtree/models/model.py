"""A trained model: its two files, and prediction from pixel values."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, get_args

import numpy as np
import safetensors.torch
import torch
from pydantic import ValidationError
from torch import Tensor
from torch.nn.functional import pad

from landtree.errors import UserError, did_you_mean, format_list
from landtree.models.config import Decoding, ModelConfig, Precision
from landtree.models.device import autocast, compute_dtype, memory_format
from landtree.models.metadata import METADATA_FILE, WEIGHTS_FILE, ModelMetadata
from landtree.models.methods.translu.class_alignment import expanded_tree
from landtree.models.network import Network
from landtree.models.postprocess.calibration import answered_levels, trusted_nodes
from landtree.models.postprocess.prediction import Prediction, predict_classes, predict_label_sets
from landtree.models.postprocess.sliding_window import Seams, blend_windows, window_starts
from landtree.models.postprocess.tree_decoding import decode
from landtree.plugins.payload import PluginPayload
from landtree.storage.files import write_bytes
from landtree.storage.paths import Location, to_location
from landtree.taxonomy import UNLABELLED, Taxonomy
from landtree.taxonomy.legend import Legend
from landtree.taxonomy.sets import presence_per_level
from landtree.utils.resize import resize
from landtree.utils.settings import format_validation_error

DEFAULT_OVERLAP = 0.25
Starts = tuple[Sequence[int], Sequence[int]]


@dataclass(frozen=True)
class PredictOptions:
    """How a model answers, apart from its weights."""

    decoding: Decoding
    flips: bool
    min_accuracy: float | None = None
    expanded: bool = False
    precision: Precision = "float32"


class Model:
    """A network with its class tree, bands and normalisation."""

    def __init__(self, description: ModelMetadata) -> None:
        self.metadata = description
        try:
            architecture = ModelConfig.model_validate(description.architecture)
        except ValidationError as error:
            raise UserError(f"Cannot build this model: {format_validation_error(error)}") from None
        self.options = PredictOptions(architecture.decode, architecture.flips)
        self.network = Network(architecture, self.taxonomy, description.layout, description.source)
        self.legend = Legend(self.taxonomy)
        self.to(torch.device("cpu"))

    @property
    def taxonomy(self) -> Taxonomy:
        return self.metadata.taxonomy

    @property
    def bands(self) -> list[str]:
        return self.metadata.inputs.bands

    @property
    def decoding(self) -> Decoding:
        return self.options.decoding

    @property
    def temperatures(self) -> list[float]:
        calibration = self.metadata.calibration
        return calibration.temperatures if calibration else [1.0] * self.taxonomy.depth

    @property
    def further_legends(self) -> dict[str, Legend]:
        """Of the layers that were asked for beside the levels."""
        trusted = {} if self.options.min_accuracy is None else {"trusted": self.legend}
        return trusted | ({"expanded": Legend(self._expansion[0])} if self.options.expanded else {})

    def to(self, device: torch.device) -> "Model":
        self.device = device
        self.memory_format = memory_format(self.network, device)
        self.network.to(device, memory_format=self.memory_format)  # type: ignore[call-overload]
        inputs = self.metadata.inputs
        self.mean, self.std = torch.tensor([inputs.mean, inputs.std], device=device)[..., None, None]
        return self

    def with_options(self, **changes: Any) -> "Model":
        """The same network with other `decoding`, `flips` or `precision`, with a `min_accuracy`, or `expanded`."""
        asked, described = replace(self.options, **changes), self.metadata
        for name, known in (("decoding", get_args(Decoding)), ("precision", get_args(Precision))):
            if (given := getattr(asked, name)) not in known:
                raise UserError(f"Unknown {name} '{given}'. {did_you_mean(given, known)}")
        if asked.expanded and described.source is None:
            raise UserError("Only a model of the method 'translu' has a source whose map it can expand.")
        if asked.min_accuracy is not None:
            if described.multilabel:
                raise UserError("A minimum accuracy backs off along one path, so it does not suit multi-label models.")
            if described.calibration is None:
                raise UserError("This model had no validation data, so it can promise no accuracy. Set data.split.val.")
            if [asked.decoding, asked.flips] != [described.architecture[name] for name in ("decode", "flips")]:
                raise UserError("The model's thresholds hold for its own way of decoding alone. Leave that unchanged.")
            described.calibration.thresholds_for(asked.min_accuracy)
        other = Model.__new__(Model)
        other.__dict__ = self.__dict__ | {"options": asked}
        return other

    asking = with_options

    @property
    def description(self) -> ModelMetadata:
        return self.metadata

    @description.setter
    def description(self, metadata: ModelMetadata) -> None:
        self.metadata = metadata

    @property
    def asked(self) -> PredictOptions:
        return self.options

    @asked.setter
    def asked(self, options: PredictOptions) -> None:
        self.options = options

    def normalise(self, values: Tensor, valid: Tensor) -> Tensor:
        """Physical values (..., bands, H, W) as the network takes them. No data becomes the mean."""
        return (values - self.mean).div_(self.std).masked_fill_(~valid.unsqueeze(-3), 0)

    def forward(self, images: Tensor) -> list[Tensor]:
        if not self.options.flips:
            return self.network(images)
        views = [
            [level.flip(axes) if level.ndim == 4 else level for level in self.network(images.flip(axes))]
            for axes in ((2,), (3,), (2, 3))
        ]
        return [
            (torch.stack(level) - np.log(4)).logsumexp(0) for level in zip(self.network(images), *views, strict=True)
        ]

    @torch.inference_mode()
    def score(self, images: Tensor) -> list[Tensor]:
        """Normalised chips to log-probabilities per level."""
        size = max(1, self.network.eval().backbone.pixels_at_once // (images.shape[2] * images.shape[3]))
        with autocast(self.device, compute_dtype(self.options.precision, self.device)):
            parts = [self.forward(part.contiguous(memory_format=self.memory_format)) for part in images.split(size)]
        scores = parts[0] if len(parts) == 1 else [torch.cat(level) for level in zip(*parts, strict=True)]
        if any(level.amax().isnan() for level in scores):
            raise UserError(
                "The model's scores are NaN. Its training diverged, so lower train.lr, or the image has "
                "huge values that should be its nodata."
            )
        return scores

    @torch.inference_mode()
    def score_area(self, values: np.ndarray, window: int, starts: Starts) -> tuple[list[Tensor], Tensor]:
        """Physical values (bands, H, W) to blended scores (1, K, H, W), and (1, H, W) where there is data."""
        images, valid = self._tensors(values)
        parts = blend_windows(self.score, images, valid, window, starts, self.taxonomy.sizes)
        return [torch.cat(level, 2) for level in zip(*parts, strict=True)], valid[None]

    @torch.inference_mode()
    def predict_area(self, values: np.ndarray, window: int, starts: Starts, seams: Seams | None = None) -> Prediction:
        """Physical values (bands, H, W), seen through the windows that start at these rows and columns."""
        if self.metadata.patches:
            return self._predict_patches(values)
        (images, valid), parts, top = self._tensors(values), [], 0
        for scores in blend_windows(self.score, images, valid, window, starts, self.taxonomy.sizes, seams):
            rows, columns = scores[0].shape[2:]
            parts.append(self.decide(scores, valid[None, top : top + rows, :columns])[0,])
            top += rows
        prediction = Prediction.joined(parts)
        if self.options.expanded:
            leaves = self._source_leaves(images, valid, window, starts, seams)
            prediction.nodes["expanded"] = self._expansion[1][leaves, prediction.classes[-1]]
        return prediction

    @torch.inference_mode()
    def predict_scenes(self, images: Sequence[np.ndarray]) -> Prediction:
        """Physical values (bands, H, W) of any sizes, to an answer per image."""
        resized = [resize(image, np.isfinite(image).all(0), self.metadata.chip) for image in images]
        values, valid = (torch.tensor(np.stack(part), device=self.device) for part in zip(*resized, strict=True))
        return self.decide(self.score(self.normalise(values, valid)), valid.flatten(1).any(1))

    def predict(self, images: np.ndarray) -> dict[str, np.ndarray]:
        """Physical values (N, bands, H, W) or (bands, H, W), with NaN for no data, to class codes.

        `level1`, `level2` … are (N, H, W), or (N,) for scenes and objects. `confidence` has the levels as its second
        axis. Of a multi-label model, a level is (N, classes) of 1 and 0, and `confidence` the leaves' probabilities.
        For a single image, N is left out.
        """
        images, described, chip = np.asarray(images, dtype=np.float32), self.metadata, self.metadata.chip
        if images.ndim == 3:
            return {name: batch[0] for name, batch in self.predict(images[None]).items()}
        exact = described.patches or described.task == "object"
        fits = images.ndim == 4 and images.shape[1] == len(self.bands) and images.size
        if not fits or (exact and images.shape[2:] != (chip, chip)):
            sides = f"{chip}, {chip}" if exact else "rows, columns"
            raise UserError(
                f"The model takes images shaped (N, {len(self.bands)}, {sides}), with the bands "
                f"{format_list(self.bands)}. It was given {images.shape}."
            )
        if described.dense:
            rows, columns = (window_starts(side, chip, DEFAULT_OVERLAP) for side in images.shape[2:])
            parts = [self.predict_area(image, chip, (rows, columns))[None,] for image in images]
        else:
            parts = [self.predict_scenes(list(images[first : first + 64])) for first in range(0, len(images), 64)]
        whole = Prediction.joined(parts)
        if described.multilabel:
            levels = [level.T.astype(np.uint8) for level in presence_per_level(self.taxonomy, whole.classes)]
        else:
            levels = [self.legend.encode(level, own) for level, own in enumerate(whole.classes)]
        found = {f"level{number}": level for number, level in enumerate(levels, 1)}
        for name, legend in self.further_legends.items():
            found[name] = legend.encode_nodes(whole.nodes[name])
        return found | {"confidence": whole.confidence.swapaxes(0, 1)}

    def decide(self, scores: list[Tensor], valid: Tensor | None = None) -> Prediction:
        if self.metadata.multilabel:
            classes, confidence = predict_label_sets(scores, self.temperatures)
        else:
            classes, confidence = predict_classes(self.taxonomy, scores, self.decoding, self.temperatures)
        if valid is not None and not valid.all():
            classes, confidence = classes.masked_fill(~valid, UNLABELLED), confidence.masked_fill(~valid, torch.nan)
        prediction = Prediction(classes.short().cpu().numpy(), confidence.cpu().numpy())
        if self.options.min_accuracy is not None:
            prediction.nodes["trusted"] = trusted_nodes(
                self.taxonomy, prediction.classes, self.trusted_levels(prediction)
            )
        return prediction

    def trusted_levels(self, prediction: Prediction) -> np.ndarray:
        assert self.metadata.calibration and self.options.min_accuracy
        thresholds = self.metadata.calibration.thresholds_for(self.options.min_accuracy)
        return answered_levels(prediction.confidence, thresholds)

    def combined(self, scores: list[Tensor], objects: np.ndarray) -> list[Tensor]:
        """Tiles' scores to those of their objects, in the order of the objects' numbers."""
        order = np.argsort(objects, kind="stable")
        _, firsts, counts = np.unique(objects[order], return_index=True, return_counts=True)
        whole = [level[order[firsts]] for level in scores]
        for number in np.flatnonzero(counts > 1).tolist():
            tiles = order[firsts[number] : firsts[number] + counts[number]]
            for level, own in zip(whole, self.network.method.combine([level[tiles] for level in scores]), strict=True):
                level[number] = own
        return whole

    def _tensors(self, values: np.ndarray) -> tuple[Tensor, Tensor]:
        pixels = torch.from_numpy(np.require(values, np.float32, "W")).to(self.device)
        valid = pixels.sum(0).isfinite()
        return (pixels - self.mean).div_(self.std) if valid.all() else self.normalise(pixels, valid), valid

    def _predict_patches(self, values: np.ndarray) -> Prediction:
        """Each pixel gets the answer of its patch, counted from the top left corner."""
        (images, valid), side = self._tensors(values), self.metadata.chip
        height, width = valid.shape
        patches = pad(images, (0, -width % side, 0, -height % side)).unfold(1, side, side).unfold(2, side, side)
        scores = self.score(patches.movedim(0, 2).flatten(0, 1))
        places = np.arange(height)[:, None] // side * patches.shape[2] + np.arange(width) // side
        return self.decide([level[places].movedim(-1, 0)[None] for level in scores], valid[None])[0,]

    @cached_property
    def _expansion(self) -> tuple[Taxonomy, np.ndarray]:
        method: Any = self.network.method
        return expanded_tree(self.taxonomy, method.frozen.method.taxonomy, method.shared)

    def _source_leaves(
        self, images: Tensor, valid: Tensor, window: int, starts: Starts, seams: Seams | None
    ) -> np.ndarray:
        method: Any = self.network.method
        source, tree = method.frozen, method.frozen.method.taxonomy
        parts = blend_windows(
            lambda own: source(method.source_images(own)), images, valid, window, starts, tree.sizes, seams, "source"
        )
        return torch.cat([decode(tree, scores, source.architecture.decode)[0, -1] for scores in parts]).cpu().numpy()

    def weights(self) -> dict[str, Tensor]:
        """A copy on the CPU."""
        state = self.network.state_dict()
        return {
            name: value.to("cpu", memory_format=torch.contiguous_format, copy=True) for name, value in state.items()
        }

    def checksum(self) -> str:
        content = safetensors.torch.save(self.weights()) + self.metadata.model_dump_json().encode()
        return hashlib.sha256(content).hexdigest()

    def save(self, folder: str | Location) -> None:
        write_bytes(to_location(folder) / WEIGHTS_FILE, safetensors.torch.save(self.weights()))
        write_bytes(to_location(folder) / METADATA_FILE, self.metadata.model_dump_json(indent=1).encode())

    @classmethod
    def load(cls, folder: str | Location) -> "Model":
        folder = to_location(folder)
        try:
            return _rebuild(ModelMetadata.load(folder), (folder / WEIGHTS_FILE).read_bytes())
        except (FileNotFoundError, safetensors.SafetensorError) as error:
            raise UserError(f"{folder} is not a whole landtree model: {error}") from None

    def __reduce__(self) -> tuple[object, ...]:
        # The user's own classes come first, since the model is built from them.
        return _unpickle, (PluginPayload(), self.metadata, safetensors.torch.save(self.weights()), self.options)


def _unpickle(_: PluginPayload, description: ModelMetadata, weights: bytes, asked: PredictOptions) -> Model:
    model = _rebuild(description, weights)
    model.options = asked
    return model


def _rebuild(description: ModelMetadata, weights: bytes) -> Model:
    # Building draws initial weights, which should not move the caller's random numbers on.
    with torch.random.fork_rng(devices=[]):
        model = Model(description)
    model.network.load_state_dict(safetensors.torch.load(weights))
    model.network.eval()
    return model
