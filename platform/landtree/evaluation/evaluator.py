"""A model's predictions on stored chips: examined by workers, and concluded from all their findings."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from landtree.chips.loading.collate import to_tensors
from landtree.chips.store.store import Batch, ChipStore
from landtree.evaluation.intervals import GroupSums
from landtree.evaluation.metrics import ConfusionCounts
from landtree.evaluation.multilabel_metrics import multilabel_metrics
from landtree.evaluation.selective_metrics import trust_metrics, trust_sums
from landtree.models.device import setup_device
from landtree.models.losses.batch_samples import GOLDEN
from landtree.models.model import Model
from landtree.models.postprocess.tree_decoding import decode
from landtree.taxonomy import UNLABELLED

_SAMPLED_PIXELS = 40_000


@dataclass(frozen=True)
class Samples:
    """Every image or object, or pixels that each stand for `weights` of their chip's. `scores` has (N, K) per level."""

    scores: list[Tensor]
    labels: np.ndarray
    units: np.ndarray
    weights: np.ndarray
    compound: np.ndarray


@dataclass
class EvaluationState:
    """Pixels are counted where they are predicted. All else is kept, since an object's tiles may be anywhere."""

    tally: ConfusionCounts
    trust: GroupSums = field(default_factory=GroupSums)
    kept: list[Batch] = field(default_factory=list)

    def merge(self, other: "EvaluationState") -> None:
        self.tally.merge(other.tally)
        self.trust.merge(other.trust)
        self.kept += other.kept


def pixels_per_chip(store: ChipStore, split: str) -> int:
    return -(-_SAMPLED_PIXELS // max(1, store.rows(split)))


def examine(model: Model, batches: Iterable[Batch], sampled: int = 0) -> EvaluationState:
    """With `sampled`, it counts by unit and keeps that many pixels of each chip, for intervals and calibration."""
    found = EvaluationState(ConfusionCounts(model.taxonomy))
    for batch in batches:
        scores = model.score(to_tensors(batch, model)[0])
        if not model.description.dense:
            own = {name: np.array(batch[name]) for name in ("label", "unit", "compound", "origin")}
            found.kept.append(own | {"scores": torch.cat(scores, 1).cpu().numpy(), "weight": np.ones(len(scores[0]))})
            continue
        _count(model, found, scores, batch["label"], batch["unit"] if sampled else None)
        if sampled:
            found.kept.append(_sample_pixels(scores, batch, sampled))
    return found


def _count(
    model: Model, found: EvaluationState, scores: list[Tensor], labels: np.ndarray, units: np.ndarray | None
) -> None:
    if model.asked.min_accuracy is None or units is None:
        found.tally.add(labels, decode(model.taxonomy, scores, model.decoding).short().cpu().numpy(), units)
        return
    prediction = model.decide(scores)
    found.tally.add(labels, prediction.classes.swapaxes(0, 1), units)
    found.trust.add(units, trust_sums(model.taxonomy, labels, prediction.classes, model.trusted_levels(prediction)))


def _sample_pixels(scores: list[Tensor], batch: Batch, most: int) -> Batch:
    chosen, weights = [], []
    for chip, labels in enumerate(batch["label"]):
        known = np.flatnonzero(labels != UNLABELLED)
        own = known if len(known) <= most else known[((np.arange(most) * GOLDEN + 0.5) % 1 * len(known)).astype(int)]
        chosen.append(chip * labels.size + own)
        weights.append(np.full(len(own), len(known) / max(1, len(own))))
    chips, rows, columns = np.unravel_index(np.concatenate(chosen), batch["label"].shape)
    return {name: batch[name][chips] for name in ("unit", "compound", "origin")} | {
        "label": batch["label"][chips, rows, columns],
        "scores": torch.cat([level[chips, :, rows, columns] for level in scores], 1).cpu().numpy(),
        "weight": np.concatenate(weights),
    }


def samples_of(model: Model, found: EvaluationState) -> Samples:
    """In an order that does not depend on which worker saw what."""
    kept = {name: np.concatenate([part[name] for part in found.kept]) for name in found.kept[0]}
    order = np.lexsort([*kept["origin"].T, kept["unit"]])
    scores = list(torch.from_numpy(kept["scores"][order]).split(model.taxonomy.sizes, 1))
    if model.description.task == "object":
        scores = model.combined(scores, kept["unit"][order])
        order = order[np.unique(kept["unit"][order], return_index=True)[1]]
    labels, units, weights, compound = (kept[name][order] for name in ("label", "unit", "weight", "compound"))
    return Samples(scores, labels, units, weights, compound > 0)


def conclude(model: Model, found: EvaluationState, thorough: bool = True) -> dict[str, Any]:
    """The metrics and, if `thorough`, their intervals and those of the subsets."""
    described, accuracy = model.description, model.asked.min_accuracy
    if described.dense:
        metrics, trust = found.tally.metrics(), found.trust
    else:
        samples = samples_of(model, found)
        metrics, trust = _of_samples(model, samples, np.ones_like(samples.compound), thorough)
        names = ("uniform", "mixed") if described.patches else ("whole", "tiled") if described.task == "object" else ()
        if thorough and names:
            parts = dict(zip(names, (~samples.compound, samples.compound), strict=True))
            metrics["subsets"] = {
                name: _brief(_of_samples(model, samples, own, thorough)[0]) for name, own in parts.items() if own.any()
            }
    return metrics | ({"trusted": trust_metrics(trust.matrix(), accuracy)} if accuracy and thorough else {})


def _of_samples(model: Model, samples: Samples, rows: np.ndarray, thorough: bool) -> tuple[dict[str, Any], GroupSums]:
    scores, labels = [level[rows] for level in samples.scores], samples.labels[rows]
    units, found = samples.units[rows] if thorough else None, EvaluationState(ConfusionCounts(model.taxonomy))
    if model.description.multilabel:
        return multilabel_metrics(model.taxonomy, labels, model.decide(scores).classes.T, units), found.trust
    _count(model, found, scores, labels, units)
    return found.tally.metrics(), found.trust


def _brief(metrics: dict[str, Any]) -> dict[str, Any]:
    levels = [{k: v for k, v in level.items() if k not in ("classes", "confusion")} for level in metrics["levels"]]
    return metrics | {"levels": levels}


def to_worker_device(model: Model, threads: int, gpu: bool) -> Model:
    device = setup_device(threads, gpu)
    return model if model.device == device else model.to(device)


@dataclass
class EvaluationWorker:
    """Examines batches of a store's test split in a worker."""

    model: Model
    store: ChipStore
    bands: list[int]
    """Where the store has the model's bands."""
    nodes: np.ndarray
    """The model's node for each of the store's, and last UNLABELLED."""
    threads: int
    gpu: bool

    def __call__(self, rows: Sequence[np.ndarray]) -> EvaluationState:
        model = to_worker_device(self.model, self.threads, self.gpu)
        return examine(model, map(self._read, rows), pixels_per_chip(self.store, "test"))

    def _read(self, rows: np.ndarray) -> Batch:
        batch = self.store.read("test", rows)
        if self.store.manifest.task == "multilabel":
            labels = np.full((len(rows), len(self.model.taxonomy.nodes)), UNLABELLED, dtype=np.int16)
            labels[:, self.nodes[:-1]] = batch["label"]
        else:
            labels = self.nodes[batch["label"]]
        return batch | {
            "image": batch["image"][:, self.bands],
            "units": batch["units"][..., self.bands],
            "label": labels,
        }
