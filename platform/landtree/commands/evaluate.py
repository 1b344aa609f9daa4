"""`landtree evaluate`."""

from pathlib import Path
from typing import Any

import numpy as np

from landtree.bands import are_placeholder_names, find_bands
from landtree.chips.loading.sampler import evaluation_batches
from landtree.chips.prepare import ChipCache
from landtree.commands.common import JobSource, as_job
from landtree.commands.load import load_model
from landtree.config.job import Job
from landtree.distributed.choice import choose_executor
from landtree.distributed.executor import Executor
from landtree.errors import UserError, format_list
from landtree.evaluation.calibration import reliability
from landtree.evaluation.evaluator import EvaluationState, EvaluationWorker, conclude, samples_of
from landtree.evaluation.metrics import ConfusionCounts
from landtree.evaluation.multilabel_metrics import multilabel_metrics, top_leaves
from landtree.models.model import Model
from landtree.storage.workspace import Workspace
from landtree.taxonomy import UNLABELLED, Taxonomy
from landtree.taxonomy.entries import path_text
from landtree.utils import progress

_MOST_TASKS = 256
ModelSource = Model | str | Path


def evaluate(
    model: ModelSource,
    job: JobSource,
    *,
    workspace: str | Path | None = None,
    min_accuracy: float | None = None,
    top_k_of: ModelSource | None = None,
    local: bool | None = None,
) -> dict[str, Any]:
    """Scores a model on the job's test split, with `train.workers` workers.

    It decodes as it was trained to, unless the job states `model.decode` or `model.flips`. With `min_accuracy` it
    also backs off up the tree, and reports that under `trusted`. With `top_k_of`, a multi-label model, a scene model
    answers a multi-label job with as many of its likeliest leaves as that model predicts, whose scores are `compared`.
    """
    job = as_job(job)
    loaded = model if isinstance(model, Model) else load_model(model, workspace=workspace)
    stated = {"decoding": "decode", "flips": "flips"}
    changes = {name: getattr(job.model, key) for name, key in stated.items() if key in job.model.model_fields_set}
    loaded = loaded.asking(**changes, min_accuracy=min_accuracy)
    described, calibration = loaded.description, loaded.description.calibration
    other = top_k_of if top_k_of is None or isinstance(top_k_of, Model) else load_model(top_k_of, workspace=workspace)
    if other is None and described.task != job.task:
        raise UserError(f"The model is for the task '{described.task}', and the job is for '{job.task}'.")
    if other and (min_accuracy or (described.task, other.description.task, job.task) != ("scene", *["multilabel"] * 2)):
        raise UserError("--top-k-of takes a scene model, a multi-label job and a multi-label model, and nothing more.")
    executor = choose_executor(local, job.train.device, job.train.accelerator)
    supply = ChipCache(job, Workspace.at(workspace), executor)
    found, warnings = _examine(loaded, job, supply, executor), []
    if supply.fingerprint != (other or loaded).description.data_fingerprint:
        warnings.append(
            "The model was trained on other data or another split. If it saw this test ground, the scores are too high."
        )
    if min_accuracy and calibration and (doubt := calibration.accuracy_warning(min_accuracy)):
        warnings.append(doubt)
    progress.warn(*warnings)
    if other:
        result = _top_k(loaded, found, other, _examine(other, job, supply, executor), supply.taxonomy)
    else:
        test = conclude(loaded, found)
        result = {"test": test, "calibration": {"test": reliability(loaded, samples_of(loaded, found))}}
        result |= {"trusted": test["trusted"]} if min_accuracy else {}
    return result | {"warnings": [*supply.store().manifest.warnings, *warnings]}


def _examine(model: Model, job: Job, supply: ChipCache, executor: Executor) -> EvaluationState:
    nodes = _model_nodes(model.taxonomy, supply.taxonomy)
    bands, store = _fitting_bands(model, *supply.shape), supply.store()
    batches = evaluation_batches(store.rows("test"), store.manifest.chip)
    if not batches:
        raise UserError("The job has no test split. Set data.split.test.")
    count, found = min(len(batches), _MOST_TASKS), EvaluationState(ConfusionCounts(model.taxonomy))
    pool = executor.pool(count, job.train.workers)
    scorer = EvaluationWorker(model, store, bands, nodes, pool.threads, pool.gpus > 0)
    for done, part in enumerate(executor.map(scorer, [batches[first::count] for first in range(count)], pool), 1):
        progress.show("Testing", done, count)
        found.merge(part)
    return found


def _top_k(
    single: Model, of_single: EvaluationState, several: Model, of_several: EvaluationState, tree: Taxonomy
) -> dict[str, Any]:
    """Section 4.5 of the hyperspectral paper, over the job's classes alone, which leaves a background out."""

    def on_the_jobs_leaves(model: Model, values: np.ndarray) -> np.ndarray:
        nodes = _model_nodes(model.taxonomy, tree)[tree.leaves]
        if not np.isin(nodes, model.taxonomy.leaves).all():
            raise UserError("For --top-k-of, the job's finest classes must be the finest of both models.")
        return values[:, np.searchsorted(model.taxonomy.leaves, nodes)]

    samples = samples_of(several, of_several)
    labels = samples.labels[:, _model_nodes(several.taxonomy, tree)[:-1]]
    predicted = on_the_jobs_leaves(several, several.decide(samples.scores).classes.T)
    likeliest = top_leaves(
        on_the_jobs_leaves(single, samples_of(single, of_single).scores[-1].numpy()), predicted.sum(1)
    )
    return {
        name: multilabel_metrics(tree, labels, own, samples.units)
        for name, own in (("test", likeliest), ("compared", predicted))
    }


def _model_nodes(of_model: Taxonomy, of_job: Taxonomy) -> np.ndarray:
    """Classes are matched by path, so the two trees may differ in order and codes."""
    by_path = {node.path: index for index, node in enumerate(of_model.nodes)}
    if unknown := [path_text(node.path) for node in of_job.nodes if node.path not in by_path]:
        raise UserError(f"The job's taxonomy has classes that the model lacks: {format_list(unknown, 4)}.")
    return np.array([*(by_path[node.path] for node in of_job.nodes), UNLABELLED])


def _fitting_bands(model: Model, bands: list[str], chip: int) -> list[int]:
    trained = model.description.chip
    if chip != trained and model.network.fixed_size:
        raise UserError(
            f"The model takes chips of {trained} pixels, and the job has {chip}. Set data.chip to {trained}."
        )
    found = [position for position in find_bands(model.bands, bands) if position is not None]
    unnamed = are_placeholder_names(model.description.inputs.image_bands)
    if len(found) < len(model.bands) or (unnamed and len(bands) != len(found)):
        raise UserError(
            f"The model needs the bands {format_list(model.bands, 16)}, and the job has {format_list(bands, 16)}. "
            "Check data.bands and data.band_names."
        )
    return found
