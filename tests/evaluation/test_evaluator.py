"""The evaluator of each kind of task."""

import pickle

import numpy as np
import pytest

from landtree.evaluation.evaluator import build_evaluator
from tests.generated import load_job, store_of, trainer_of, write_class_folders, write_job, write_parcels, write_site

PATCHES = ["data.chip=4", "model.method=flat"]


def write_scenes(folder):
    write_class_folders(folder / "scenes")
    return write_job(folder, "scene", images="scenes", chip=16).parent


# How to write the data, the job's overrides, and the subsets that its results have.
TASKS = {
    "pixels": (write_site, [], []),
    "images": (write_scenes, [], []),
    "patches": (write_site, ["task=scene", *PATCHES], ["uniform", "mixed"]),
    "label sets": (write_site, ["task=multilabel", *PATCHES], ["uniform", "mixed"]),
    "objects": (write_parcels, ["data.chip=4"], ["tiled"]),
}


@pytest.mark.parametrize("task", TASKS)
def test_shares_that_travel_without_the_model_merge_into_the_whole(tmp_path, task):
    write_data, overrides, subsets = TASKS[task]
    job = load_job(write_data(tmp_path / "site"), *overrides)
    store = store_of(job, tmp_path)
    model = trainer_of(job, store, tmp_path / "run").model
    rows = np.arange(store.rows("test"))
    whole = build_evaluator(model, pixels_per_chip=5)
    merged = build_evaluator(model)
    # Every second row splits the tiles of each object between the two shares.
    for share_rows in (rows[::2], rows[1::2]):
        whole.update(store.read("test", share_rows))
    for share_rows in (rows[1::2], rows[:0], rows[::2]):
        share = build_evaluator(model, pixels_per_chip=5)
        if len(share_rows):
            share.update(store.read("test", share_rows))
        content = pickle.dumps(share)
        assert b"landtree.models.model" not in content
        merged.merge(pickle.loads(content))

    metrics = merged.compute()

    assert metrics == whole.compute()
    assert metrics["samples"] > 0
    assert list(metrics.get("subsets", [])) == subsets
    assert merged.samples().scores[-1].equal(whole.samples().scores[-1])
    brief = merged.compute(with_intervals=False)
    assert brief["levels"][-1]["miou"] == metrics["levels"][-1]["miou"]
    assert set(metrics) - set(brief) - {"subsets"} == {"intervals", "units"}
