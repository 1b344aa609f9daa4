"""`auto` against the context forest on each data set, and its time against that of the default network."""

import subprocess
import sys
import time
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from statistics import fmean

import landtree
from benchmarks.harness import Harness, median_ratio, timed
from benchmarks.quality.datasets import DATASETS, lanjaron
from benchmarks.quality.reference import read_scenes, score_context_forest
from landtree import Job
from landtree.chips.splits.assign import TRAIN, VAL
from landtree.config.job import DEFAULT_NETWORK
from landtree.storage.text import dump_yaml

# The first has given splits, and the second takes too long to repeat.
_ONE_SEED = ("gaofen-gid", "eurosat-rgb")
_SIDES = ("auto", "forest", "forest_with_val")


def measure(harness: Harness) -> dict:
    """Each round is a split seed. Scores are of the finest level of the test split, in percent."""
    sets = {}
    for name in harness.only or DATASETS:
        seeds = range(1 if name in _ONE_SEED else harness.rounds)
        runs = [run_once(DATASETS[name](seed, harness.folder), harness.folder / "workspace") for seed in seeds]
        means = {side: _mean_scores([run[side] for run in runs]) for side in _SIDES if side in runs[0]}
        sets[name] = means | {"runs": runs}
    compared = [scores for scores in sets.values() if "forest" in scores]
    gains = {key: [scores["auto"][key] - scores["forest"][key] for scores in compared] for key in ("oa", "miou")}
    if not compared:
        return {"sets": sets}
    return {
        "mean_miou_gain": fmean(gains["miou"]),
        "least_miou_gain": min(gains["miou"]),
        "mean_oa_gain": fmean(gains["oa"]),
        "sets": sets,
    }


def run_once(job: Job, workspace: Path) -> dict:
    """`auto` may train on the validation labels too, so the forest is also scored with that advantage."""
    started = time.perf_counter()
    result = landtree.train(job, workspace=workspace)
    run = {
        "auto": _finest_scores(result["test"]),
        "own_forest": _finest_scores(result["baseline"]),
        "weights": {candidate["name"]: candidate["weight"] for candidate in result["candidates"]},
        "prior_correction": result["selection"]["prior_correction"],
        "seconds_per_tile": round(result["selection"]["seconds_per_tile"]),
        "seconds": round(time.perf_counter() - started),
    }
    if job.task_spec.dense:
        scenes = read_scenes(job)
        run["forest"] = score_context_forest(scenes, [TRAIN])
        run["forest_with_val"] = score_context_forest(scenes, [TRAIN, VAL])
    print(job.name, job.data.split.seed, run, file=sys.stderr, flush=True)
    return run


def measure_time(harness: Harness) -> dict:
    """Times whole commands on Lanjarón, each in a new workspace. A ratio above 1 means that `auto` takes longer."""
    job_file = harness.folder / "job.yaml"
    job_file.write_text(dump_yaml(lanjaron(0, harness.folder).model_dump(mode="json", exclude_unset=True)))
    numbers = count()

    def train(model: object) -> None:
        workspace = harness.folder / f"workspace-{next(numbers)}"
        command = [sys.executable, "-m", "landtree", "train", job_file, f"model={model}", "--workspace", workspace]
        subprocess.run(command, check=True, capture_output=True)

    times = harness.alternate(ours=timed(train, "auto"), reference=timed(train, DEFAULT_NETWORK))
    return {"ratio": median_ratio(times["ours"], times["reference"]), "unit": "seconds", **times}


def _finest_scores(metrics: Mapping) -> dict[str, float]:
    return {key: 100 * metrics["levels"][-1][key] for key in ("oa", "miou")}


def _mean_scores(runs: list[dict[str, float]]) -> dict[str, float]:
    return {key: fmean(run[key] for run in runs) for key in ("oa", "miou")}
