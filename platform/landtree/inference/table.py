"""A scene model's predictions, as a table with a row per image."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from io import BytesIO
from itertools import compress
from typing import Any

import numpy as np

from landtree.evaluation.worker import to_worker_device
from landtree.imagery.scenes.base import Scene
from landtree.inference.inputs import sample_pixels, scale_warning
from landtree.inference.placement import NetworkWork, executor_for, seconds_to_read
from landtree.inference.spec import PredictOutput, PredictSpec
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
TABLE_FILE = "predictions.csv"
_PARTS_FOLDER = ".landtree-parts"
_PIXELS_PER_TASK = 2**20
_MAX_IMAGES_PER_TASK = 256


def predict_table(spec: PredictSpec) -> PredictOutput:
    """Each batch's result is kept until the table is whole, so that an interrupted run goes on from there."""
    parts_folder = spec.folder / _PARTS_FOLDER
    batches = _plan_batches(spec)
    finished = set() if spec.fresh else {file.name for file in list_files(parts_folder)}
    pending = {name: scenes for name, scenes in batches.items() if name not in finished}
    if pending:
        for done, (name, part) in enumerate(zip(pending, _classify(spec, list(pending.values())), strict=True), 1):
            part.save(parts_folder / name)
            progress.show("Classifying", len(batches) - len(pending) + done, len(batches))

    table_file = spec.folder / TABLE_FILE
    samples = _write_table(table_file, spec.model, {parts_folder / name: scenes for name, scenes in batches.items()})
    remove_folder(parts_folder)
    warning = scale_warning("the images", samples, spec.model.metadata.inputs)
    return PredictOutput([table_file], [warning] if warning else [])


@dataclass(frozen=True)
class _Part:
    """The result for one batch of images."""

    prediction: Prediction
    sample: np.ndarray

    def save(self, file: Location) -> None:
        content = BytesIO()
        prediction = self.prediction
        np.savez(content, prediction.classes, prediction.confidence, self.sample, *prediction.nodes.values())
        write_bytes(file, content.getvalue())

    @classmethod
    def load(cls, file: Location) -> "_Part":
        classes, confidence, sample, *trusted = np.load(BytesIO(file.read_bytes())).values()
        return cls(Prediction(classes, confidence, {"trusted": trusted[0]} if trusted else {}), sample)


@dataclass
class _SceneClassifier:
    model: Model
    threads: int
    gpu: bool

    def __call__(self, scenes: Sequence[Scene]) -> _Part:
        model = to_worker_device(self.model, self.threads, self.gpu)
        images = [scene.read(model.bands) for scene in scenes]
        sample = np.concatenate([sample_pixels(image)[:, ::64] for image in images], axis=1)
        return _Part(model.predict_scenes(images), sample)


def _plan_batches(spec: PredictSpec) -> dict[str, Sequence[Scene]]:
    """The scenes in batches, by the name of each one's result. That name changes with the model and the files."""
    model = spec.model
    size = max(1, min(_MAX_IMAGES_PER_TASK, _PIXELS_PER_TASK // model.metadata.chip**2))
    recipe = [FORMAT, model.checksum(), asdict(model.options)]
    batches = {}
    for start in range(0, len(spec.scenes), size):
        key = digest([*recipe, spec.versions[start : start + size]])
        batches[f"{key}.npz"] = spec.scenes[start : start + size]
    return batches


def _classify(spec: PredictSpec, batches: Sequence[Sequence[Scene]]) -> Iterator[_Part]:
    scenes = [scene for batch in batches for scene in batch]
    work = NetworkWork(spec.model, len(scenes), spec.model.metadata.chip)
    executor = executor_for(spec.executor, [work], io_seconds=sum(map(seconds_to_read, scenes)))
    pool = executor.pool(len(batches))
    return executor.map(_SceneClassifier(spec.model, pool.threads, pool.gpus > 0), batches, pool)


def _write_table(table_file: Location, model: Model, parts: dict[Location, Sequence[Scene]]) -> list[np.ndarray]:
    """Returns the parts' samples of the images' values."""
    columns = _COLUMNS[model.metadata.task_spec.label](model)
    samples = []
    with atomic_write(table_file) as draft, draft.open("w", newline="", encoding="utf-8") as stream:
        writer = csv.writer(stream)
        writer.writerow(["image", *columns.header])
        for part_file, scenes in parts.items():
            part = _Part.load(part_file)
            samples.append(part.sample)
            for index, scene in enumerate(scenes):
                answer = part.prediction[index]
                has_data = answer.classes[0] != UNLABELLED
                cells = columns.cells(answer) if has_data else [""] * len(columns.header)
                writer.writerow([escape_formula(str(scene.path)), *cells])
    return samples


class _SingleLabelColumns:
    """Each level's class, then the codes, then the confidences, and last the trusted class if it was asked for."""

    def __init__(self, model: Model) -> None:
        self._taxonomy = model.taxonomy
        self._codes = model.legend.codes
        levels = _level_names(model)
        self.header = [*levels, *(f"{level}_code" for level in levels), *(f"{level}_confidence" for level in levels)]
        if model.options.min_accuracy is not None:
            self.header += ["trusted", "trusted_code"]

    def cells(self, answer: Prediction) -> list[Any]:
        nodes = [members[index] for members, index in zip(self._taxonomy.levels, answer.classes, strict=True)]
        cells = [*map(self._name, nodes), *(self._codes[node] for node in nodes), *_format_confidence(answer)]
        if "trusted" in answer.nodes:
            trusted = int(answer.nodes["trusted"])
            cells += ["", ""] if trusted == UNLABELLED else [self._name(trusted), self._codes[trusted]]
        return cells

    def _name(self, node: int) -> str:
        return escape_formula(self._taxonomy.nodes[node].name)


class _MultilabelColumns:
    """Each level's classes in one cell, and then each leaf's probability."""

    def __init__(self, model: Model) -> None:
        taxonomy = model.taxonomy
        self._taxonomy = taxonomy
        self._labels = [class_labels([taxonomy.nodes[node].path for node in nodes]) for nodes in taxonomy.levels]
        self.header = [*_level_names(model), *(escape_formula(f"{leaf}_confidence") for leaf in self._labels[-1])]

    def cells(self, answer: Prediction) -> list[Any]:
        cells = []
        for labels, present in zip(self._labels, presence_per_level(self._taxonomy, answer.classes), strict=True):
            cells.append(escape_formula("; ".join(compress(labels, present))))
        return [*cells, *_format_confidence(answer)]


_COLUMNS: dict[str, type[_SingleLabelColumns | _MultilabelColumns]] = {
    "single": _SingleLabelColumns,
    "multiple": _MultilabelColumns,
}


def _level_names(model: Model) -> list[str]:
    return [f"level{number}" for number in range(1, model.taxonomy.depth + 1)]


def _format_confidence(answer: Prediction) -> list[str]:
    return [f"{value:.4f}" for value in answer.confidence]
