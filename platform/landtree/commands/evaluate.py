"""`landtree evaluate`."""

from pathlib import Path
from typing import Any

import numpy as np

from landtree.bands import are_placeholders, find_bands
from landtree.chips.order import evaluation_batches
from landtree.chips.supply import Supply
from landtree.commands.common import JobSource, as_job
from landtree.commands.load import load_model
from landtree.errors import UserError, listing
from landtree.evaluation.metrics import Tally
from landtree.evaluation.scoring import Scorer
from landtree.models.saved import Model
from landtree.runtime import progress
from landtree.runtime.parallel import Pool, map_tasks
from landtree.runtime.workspace import Workspace
from landtree.taxonomy import UNLABELLED, Taxonomy
from landtree.taxonomy.entries import path_text

_MOST_TASKS = 256


def evaluate(model: Model | str | Path, job: JobSource, *, workspace: str | Path | None = None) -> dict[str, Any]:
    """Scores a model on the job's test split, with `train.workers` workers.

    It decodes as it was trained to, unless the job states `model.decode`.
    """
    job = as_job(job)
    loaded = model if isinstance(model, Model) else load_model(model, workspace=workspace)
    if "decode" in job.model.model_fields_set:
        loaded = loaded.decoded(job.model.decode)
    description, taxonomy = loaded.description, Taxonomy.load(job.taxonomy)
    if description.task != job.task:
        raise UserError(f"The model is for the task '{description.task}', and the job is for '{job.task}'.")
    nodes = _model_nodes(loaded.taxonomy, taxonomy)
    supply = Supply(job, Workspace.at(workspace))
    bands, store = _fitting_bands(loaded, *supply.shape), supply.store()
    batches = evaluation_batches(store.rows("test"), store.manifest.chip)
    if not batches:
        raise UserError("The job has no test split. Set data.split.test.")
    warnings = []
    if store.manifest.fingerprint != description.data_fingerprint:
        warnings.append(
            "The model was trained on other data or another split. If it saw this test ground, the scores are too high."
        )
    progress.warn(*warnings)
    count = min(len(batches), _MOST_TASKS)
    pool, tally = (
        Pool.for_tasks(count, job.train.workers, job.train.device, job.train.accelerator),
        Tally(loaded.taxonomy),
    )
    scorer = Scorer(loaded, store, bands, nodes, pool.threads, pool.gpus > 0)
    for done, counts in enumerate(map_tasks(scorer, [batches[first::count] for first in range(count)], pool), 1):
        progress.show("Testing", done, count)
        tally.counts += counts
    return {"test": tally.metrics(), "warnings": [*store.manifest.warnings, *warnings]}


def _model_nodes(of_model: Taxonomy, of_job: Taxonomy) -> np.ndarray:
    """Classes are matched by path, so the two trees may differ in order and codes."""
    by_path = {node.path: index for index, node in enumerate(of_model.nodes)}
    if unknown := [path_text(node.path) for node in of_job.nodes if node.path not in by_path]:
        raise UserError(f"The job's taxonomy has classes that the model lacks: {listing(unknown, 4)}.")
    return np.array([*(by_path[node.path] for node in of_job.nodes), UNLABELLED])


def _fitting_bands(model: Model, bands: list[str], chip: int) -> list[int]:
    trained = model.description.chip
    if chip != trained and (model.network.fixed_size or not model.description.dense):
        raise UserError(
            f"The model takes chips of {trained} pixels, and the job has {chip}. Set data.chip to {trained}."
        )
    found = [position for position in find_bands(model.bands, bands) if position is not None]
    if len(found) < len(model.bands) or (are_placeholders(model.bands) and len(bands) != len(found)):
        raise UserError(
            f"The model needs the bands {listing(model.bands, 16)}, and the job has {listing(bands, 16)}. "
            "Check data.bands and data.band_names."
        )
    return found
