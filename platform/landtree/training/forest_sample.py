"""The bounded sample of features and labels that a forest is grown on. It is the same on any number of workers."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq

from landtree.chips.loading.areas import cover, group_nearby
from landtree.chips.loading.collate import to_tensors
from landtree.chips.loading.mosaic import Mosaic
from landtree.chips.loading.sampler import evaluation_batches
from landtree.chips.store.store import Batch, ChipStore
from landtree.chips.store.view import POOL, is_on_lattice
from landtree.models.model import Model
from landtree.training.ddp import ProcessGroup

if TYPE_CHECKING:
    from landtree.chips.loading.loader import ChipLoader

# The streams 0 to 5 of a job's seed belong to the samplers, the transforms and the windows.
_CHIP_STREAM = 6
_PIXEL_STREAM = 7
_MAX_PIXELS_READ = 2**25
_GROUP_SIDE = 256


class _Part(NamedTuple):
    keys: np.ndarray
    """Each sample's place in the split. They are sorted by it."""
    features: np.ndarray
    labels: np.ndarray


class ForestSampler:
    """Every worker must call `gather`. Each computes the features of its share, and all get the whole sample."""

    def __init__(self, model: Model, store: ChipStore, loader: "ChipLoader", group: ProcessGroup, seed: int) -> None:
        self._model = model
        self._store = store
        self._loader = loader
        self._group = group
        self._seed = seed
        self._options = model.network.backbone.options
        self._label_counts = store.count_labels("train")

    def gather(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the features (samples, features), and the labels as the store has them."""
        share = list(self._sample_pixels() if self._store.manifest.task_spec.dense else self._sample_chips())
        parts = [part for worker_parts in self._group.gather(share) for part in worker_parts]
        keys, features, labels = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(keys)
        return features[order], labels[order]

    def _sample_chips(self) -> Iterator[_Part]:
        rows = np.sort(self._draw_chips()[: self._options.samples])
        positions = evaluation_batches(len(rows), self._store.manifest.chip, self._group.rank, self._group.size)
        batches = [rows[batch_positions] for batch_positions in positions]
        for batch_rows, batch in zip(batches, self._loader.batches("train", batches), strict=True):
            yield _Part(batch_rows, self._compute_features(batch)[..., 0, 0], np.array(batch["label"]))

    def _sample_pixels(self) -> Iterator[_Part]:
        side = self._store.manifest.chip
        reach = self._model.network.reach or 0
        mosaic = Mosaic(self._store, "train")
        rows = self._draw_chips()
        rows = rows[is_on_lattice(mosaic.origins[rows], side)]
        pixels_to_read = np.minimum(self._label_counts[rows].sum(1) * (2 * reach + 1) ** 2, side**2)
        rows = np.sort(rows[np.cumsum(pixels_to_read) - pixels_to_read < _MAX_PIXELS_READ])
        rates = self._sampling_rates(self._label_counts[rows].sum(0))

        requests = []
        for positions in group_nearby(mosaic.origins[rows], side, _GROUP_SIDE)[self._group.rank :: self._group.size]:
            group_rows = rows[positions]
            chosen = self._choose_pixels(group_rows, rates)
            for area, chips in cover(mosaic, mosaic.origins[group_rows], chosen, reach):
                requests.append((area, group_rows[chips], np.nonzero(chosen[chips])))

        pool_rows = [mosaic.rows_under([area]) for area, _, _ in requests]
        fetched = zip(requests, pool_rows, self._loader.batches(POOL, pool_rows), strict=True)
        for (area, chip_rows, (chip, down, across)), area_rows, pool_chips in fetched:
            batch = mosaic.assemble([area], area_rows, pool_chips)
            origins = mosaic.origins[chip_rows[chip]]
            in_area = (origins[:, 1] + down - area.window.top, origins[:, 2] + across - area.window.left)
            keys = (chip_rows[chip] * side + down) * side + across
            yield _Part(keys, self._compute_features(batch)[0][:, *in_area].T, batch["label"][0][in_area])

    def _draw_chips(self) -> np.ndarray:
        """Returns all training rows in a random order, in which chips of rare classes tend to come early."""
        weights = self._label_counts @ self._class_weights(self._label_counts.sum(0))
        waits = np.random.default_rng([self._seed, _CHIP_STREAM]).exponential(size=len(weights))
        return np.argsort(waits / weights.clip(min=1e-12))

    def _class_weights(self, totals: np.ndarray) -> np.ndarray:
        return totals.clip(min=1).astype(float) ** -self._options.balance

    def _sampling_rates(self, totals: np.ndarray) -> np.ndarray:
        """Returns the chance of each node's pixels to be taken. It is followed by 0, for the label UNLABELLED."""
        weights = self._class_weights(totals)
        scale = 2 / weights.min()
        if totals.sum() > self._options.samples:
            scale = brentq(lambda scale: totals @ np.minimum(1, scale * weights) - self._options.samples, 0, scale)
        return np.append(np.minimum(1, scale * weights), 0)

    def _choose_pixels(self, rows: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Returns a mask (chips, side, side). Each chip has random numbers of its own."""
        labels = self._store.read("train", rows, ["label"])["label"]
        draws = [np.random.default_rng([self._seed, _PIXEL_STREAM, row]).random(labels.shape[1:]) for row in rows]
        return np.stack(draws) < rates[labels]

    @torch.inference_mode()
    def _compute_features(self, batch: Batch) -> np.ndarray:
        return self._model.network.backbone(to_tensors(batch, self._model).images)[0].cpu().numpy()
