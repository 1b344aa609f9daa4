"""The order by lanes against a full shuffle, on EuroSAT, whose store is sorted by class."""

import statistics
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.harness import Trial
from landtree import Job
from landtree.chips.loading.sampler import BatchSampler
from tests.generated import all_chips, loop_of, store_of

_JOB = Path(__file__).parents[1] / "jobs" / "evidence" / "methods-eurosat.yaml"


@dataclass(frozen=True)
class FullShuffle(BatchSampler):
    def batches(self, epoch: int, rank: int) -> np.ndarray:
        return np.resize(np.random.default_rng([self.seed, epoch]).permutation(self.chips), (self.steps, self.lanes))


def measure(trial: Trial) -> dict:
    """`ratio` is of the mean test accuracies, with a seed a round."""
    job = Job.load(_JOB)
    store, found = store_of(job, trial.folder), {}
    labels = all_chips(store, "train")["label"]
    for name, kind in (("ours", BatchSampler), ("reference", FullShuffle)):
        found[name] = []
        for seed in range(trial.rounds):
            loop = loop_of(job.override({"train.seed": seed}), store, trial.folder / f"{name}-{seed}")
            loop.order = kind(**vars(loop.order))
            loop.fit()
            found[name].append(loop.run.read("outcome")["test"]["levels"][-1]["oa"])
        found[f"{name}_classes_a_batch"] = statistics.fmean(len(set(labels[rows])) for rows in loop.order.batches(0, 0))
    return {"ratio": statistics.fmean(found["ours"]) / statistics.fmean(found["reference"]), **found}
