"""A scene model's predictions, as a table with a row per image."""

import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from io import BytesIO
from typing import Any

import numpy as np

from landtree.evaluation.scoring import on_worker
from landtree.imagery.scene import Scene
from landtree.mapping.inputs import sample_pixels, scale_warning
from landtree.models.saved import Model, Prediction
from landtree.runtime import progress
from landtree.runtime.files import digest, remove_folder, write_bytes, written_whole
from landtree.runtime.finding import files_under
from landtree.runtime.locations import Location
from landtree.runtime.parallel import Pool, map_tasks
from landtree.taxonomy import UNLABELLED
from landtree.textfiles import as_text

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
        model = on_worker(self.model, self.threads, self.gpu)
        images = [scene.read(model.bands) for scene in scenes]
        return model.predict_scenes(images), np.concatenate([sample_pixels(image)[:, ::64] for image in images], 1)


def classify_scenes(
    model: Model,
    scenes: Sequence[Scene],
    versions: Sequence[Any],
    folder: Location,
    fresh: bool,
    new_pool: Callable[[int], Pool],
) -> tuple[list[Location], list[str]]:
    """Each group's result is kept until the table is whole, so that an interrupted run goes on from there."""
    size = max(1, min(256, _PIXELS_PER_TASK // model.description.chip**2))
    spans, recipe = [slice(first, first + size) for first in range(0, len(scenes), size)], model.checksum()
    groups = {f"{digest([FORMAT, recipe, model.decoding, versions[span]])}.npz": scenes[span] for span in spans}
    kept = set() if fresh else {file.name for file in files_under(folder / _PARTS)}
    if pending := [name for name in groups if name not in kept]:
        pool = new_pool(len(pending))
        results = map_tasks(_Classifier(model, pool.threads, pool.gpus > 0), [groups[name] for name in pending], pool)
        for done, (name, (prediction, sample)) in enumerate(zip(pending, results, strict=True), 1):
            content = BytesIO()
            np.savez(content, prediction.classes, prediction.confidence, sample)
            write_bytes(folder / _PARTS / name, content.getvalue())
            progress.show("Classifying", len(groups) - len(pending) + done, len(groups))
    levels = [f"level{number}" for number in range(1, model.taxonomy.depth + 1)]
    samples = []
    with written_whole(folder / TABLE) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["image", *levels, *(f"{level}_{part}" for part in ("code", "confidence") for level in levels)])
        for name, group in groups.items():
            classes, confidences, sample = np.load(BytesIO((folder / _PARTS / name).read_bytes())).values()
            samples.append(sample)
            for scene, own, confidence in zip(group, classes.T, confidences.T, strict=True):
                writer.writerow([as_text(str(scene.path)), *_cells(model, own, confidence)])
    remove_folder(folder / _PARTS)
    warning = scale_warning("the images", samples, model.description.inputs)
    return [folder / TABLE], [warning] if warning else []


def _cells(model: Model, classes: np.ndarray, confidence: np.ndarray) -> Sequence[object]:
    if classes[0] == UNLABELLED:
        return [""] * 3 * len(classes)
    nodes = [of_level[index] for of_level, index in zip(model.taxonomy.levels, classes, strict=True)]
    names = [as_text(model.taxonomy.nodes[node].name) for node in nodes]
    return [*names, *(model.legend.codes[node] for node in nodes), *(f"{value:.4f}" for value in confidence)]
