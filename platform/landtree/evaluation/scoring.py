"""A model's predictions on stored chips, tallied."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from landtree.chips.store import Batch, Store
from landtree.evaluation.metrics import Tally
from landtree.models.decoding import decode
from landtree.models.hardware import take_device
from landtree.models.saved import Model


def to_tensors(batch: Mapping[str, Any], model: Model) -> tuple[Tensor, Tensor, Tensor]:
    """Normalised images, their masks and their labels, on the model's device."""
    image, valid, label, units = (
        (own if isinstance(own, Tensor) else torch.from_numpy(np.require(own, requirements="W"))).to(model.device)
        for own in (batch[name] for name in ("image", "valid", "label", "units"))
    )
    values = image.float() * units[:, 0, :, None, None] + units[:, 1, :, None, None]
    return model.normalise(values, valid.bool()), valid.bool(), label


def tally_batches(model: Model, batches: Iterable[Batch]) -> Tally:
    tally = Tally(model.taxonomy)
    for batch in batches:
        classes = decode(model.taxonomy, model.score(to_tensors(batch, model)[0]), model.decoding)
        tally.add(batch["label"], classes.cpu().numpy())
    return tally


def on_worker(model: Model, threads: int, gpu: bool) -> Model:
    device = take_device(threads, gpu)
    return model if model.device == device else model.to(device)


@dataclass
class Scorer:
    """Tallies batches of a store's test split in a worker."""

    model: Model
    store: Store
    bands: list[int]
    """Where the store has the model's bands."""
    nodes: np.ndarray
    """The model's node for each of the store's, and last UNLABELLED."""
    threads: int
    gpu: bool

    def __call__(self, rows: Sequence[np.ndarray]) -> np.ndarray:
        model = on_worker(self.model, self.threads, self.gpu)
        return tally_batches(model, map(self._read, rows)).counts

    def _read(self, rows: np.ndarray) -> Batch:
        batch = self.store.read("test", rows)
        return batch | {
            "image": batch["image"][:, self.bands],
            "units": batch["units"][..., self.bands],
            "label": self.nodes[batch["label"]],
        }
