"""A scene model's predictions, as a table with a row per image."""

import csv
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from io import BytesIO
from itertools import compress
from typing import Any

import numpy as np

from landtree.distributed.executor import Executor
from landtree.evaluation.evaluator import to_worker_device
from landtree.imagery.scenes.base import Scene
from landtree.inference.inputs import sample_pixels, scale_warning
from landtree.models.model import Model
from landtree.models.postprocess.prediction import Prediction
from landtree.storage.files import atomic_write, digest, remove_folder, write_bytes
from landtree.storage.listing import list_files
from landtree.storage.paths import Location
from landtree.storage.text import escape_formula
from landtree.taxonomy import UNLABELLED
from landtree.taxonomy.sets import presence_per_level
from landtree.utils import progress
from landtree.utils.formatting import class_labels

FORMAT = 1
TABLE = "predictions.csv"
_PARTS = ".landtree-parts"
_PIXELS_PER_TASK = 2**20


@dataclass
class _Classifier:
    model: Model
    threads: int
    gpu: bool

    def __call__(self, scenes: Sequence[Scene]) -> tuple[Prediction, np.ndarray]:
        model = to_worker_device(self.model, self.threads, self.gpu)
        images = [scene.read(model.bands) for scene in scenes]
        return model.predict_scenes(images), np.concatenate([sample_pixels(image)[:, ::64] for image in images], 1)


def classify_scenes(
    model: Model,
    scenes: Sequence[Scene],
    versions: Sequence[Any],
    folder: Location,
    fresh: bool,
    executor: Executor,
) -> tuple[list[Location], list[str]]:
    """Each group's result is kept until the table is whole, so that an interrupted run goes on from there."""
    size = max(1, min(256, _PIXELS_PER_TASK // model.description.chip**2))
    spans, recipe = [slice(first, first + size) for first in range(0, len(scenes), size)], model.checksum()
    groups = {f"{digest([FORMAT, recipe, asdict(model.asked), versions[span]])}.npz": scenes[span] for span in spans}
    kept = set() if fresh else {file.name for file in list_files(folder / _PARTS)}
    if pending := [name for name in groups if name not in kept]:
        pool = executor.pool(len(pending))
        results = executor.map(
            _Classifier(model, pool.threads, pool.gpus > 0), [groups[name] for name in pending], pool
        )
        for done, (name, (prediction, sample)) in enumerate(zip(pending, results, strict=True), 1):
            content = BytesIO()
            np.savez(content, prediction.classes, prediction.confidence, sample, *prediction.nodes.values())
            write_bytes(folder / _PARTS / name, content.getvalue())
            progress.show("Classifying", len(groups) - len(pending) + done, len(groups))
    samples = []
    with atomic_write(folder / TABLE) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["image", *_headings(model)])
        for name, group in groups.items():
            classes, confidences, sample, *trusted = np.load(BytesIO((folder / _PARTS / name).read_bytes())).values()
            samples.append(sample)
            for scene, *answer in zip(group, classes.T, confidences.T, *trusted, strict=True):
                cells = [""] * len(_headings(model)) if answer[0][0] == UNLABELLED else _cells(model, *answer)
                writer.writerow([escape_formula(str(scene.path)), *cells])
    remove_folder(folder / _PARTS)
    warning = scale_warning("the images", samples, model.description.inputs)
    return [folder / TABLE], [warning] if warning else []


def _labels(model: Model, level: int) -> list[str]:
    return class_labels([model.taxonomy.nodes[node].path for node in model.taxonomy.levels[level]])


def _headings(model: Model) -> list[str]:
    levels = [f"level{number}" for number in range(1, model.taxonomy.depth + 1)]
    if model.description.multilabel:
        return [*levels, *(escape_formula(f"{label}_confidence") for label in _labels(model, -1))]
    trusted = [] if model.asked.min_accuracy is None else ["trusted", "trusted_code"]
    return [*levels, *(f"{level}_{part}" for part in ("code", "confidence") for level in levels), *trusted]


def _cells(model: Model, classes: np.ndarray, confidence: np.ndarray, trusted: int | None = None) -> list[Any]:
    taxonomy, sure = model.taxonomy, [f"{value:.4f}" for value in confidence]
    if model.description.multilabel:
        levels = enumerate(presence_per_level(taxonomy, classes))
        return [*(escape_formula("; ".join(compress(_labels(model, level), own))) for level, own in levels), *sure]
    nodes = [of_level[index] for of_level, index in zip(taxonomy.levels, classes, strict=True)]
    cells = [
        *(escape_formula(taxonomy.nodes[node].name) for node in nodes),
        *(model.legend.codes[n] for n in nodes),
        *sure,
    ]
    if trusted is None or trusted == UNLABELLED:
        return cells if trusted is None else [*cells, "", ""]
    return [*cells, escape_formula(taxonomy.nodes[trusted].name), model.legend.codes[trusted]]
