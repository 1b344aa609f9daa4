"""A per-pixel random forest on a job's own splits: python -m benchmarks.random_forest JOB [KEY=VALUE ...]"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from sklearn.ensemble import RandomForestClassifier

from landtree import Job, Taxonomy
from landtree.chips.planning.inventory import find_inputs
from landtree.chips.planning.planner import plan_chips
from landtree.chips.store.builder import build_store
from landtree.chips.store.store import ChipStore
from landtree.distributed.local import LocalExecutor
from landtree.evaluation.metrics import ConfusionCounts


def labelled_pixels(store: ChipStore, split: str, taxonomy: Taxonomy) -> tuple[np.ndarray, np.ndarray]:
    chips = store.read(split, np.arange(store.rows(split)))
    known = np.isin(chips["label"], taxonomy.leaves)
    return np.moveaxis(chips["image"], 1, -1)[known], chips["label"][known]


def forest_metrics(job: Job) -> dict:
    """100 trees on the leaves, with the coarse levels rolled up."""
    job, taxonomy = job.override({"data.stride": None}), Taxonomy.load(job.taxonomy)
    with tempfile.TemporaryDirectory() as folder:
        plan = plan_chips(job, taxonomy, find_inputs(job.data), LocalExecutor())
        store = build_store(Path(folder) / "store", plan, job, map)
        forest = RandomForestClassifier(100, n_jobs=-1, random_state=0).fit(*labelled_pixels(store, "train", taxonomy))
        values, labels = labelled_pixels(store, "test", taxonomy)
    tally = ConfusionCounts(taxonomy)
    tally.add(labels, taxonomy.classes_of_label[forest.predict(values)])
    return tally.metrics()


if __name__ == "__main__":
    for number, level in enumerate(forest_metrics(Job.load(sys.argv[1], sys.argv[2:]))["levels"], 1):
        print(f"level {number}: OA {level['oa']:.4f}, mF1 {level['mf1']:.3f}, mIoU {level['miou']:.3f}")
