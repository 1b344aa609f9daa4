"""A training step of `flat`, over that of the slower of `sahc` and `bhccm`. ResNet-18 with UPerNet, 256 pixels."""

import multiprocessing
import resource
from functools import partial

import torch

from benchmarks.data import BANDS, CHIP
from benchmarks.harness import Harness, Work, median_ratio, time_call
from landtree import Taxonomy
from landtree.bands import SENTINEL2_DEFAULT_BANDS
from landtree.models.model import Model
from landtree.utils.memory import keep_freed_memory
from tests.models import tiny

LevelSizes = tuple[int, int, int]

_BATCH_SIZE = 4
_METHODS = ("flat", "sahc", "bhccm")
_SMALL_TREE = (4, 9, 18)
_LARGE_TREE = (5, 18, 80)


def measure(harness: Harness) -> dict:
    """Gives the small tree's figures at the top level, and the large tree's under its sizes."""
    # Memory comes first, since a forked process starts with what this one holds.
    small_peaks = _measure_peaks(_SMALL_TREE)
    large_peaks = _measure_peaks(_LARGE_TREE)
    keep_freed_memory()
    small = _compare_steps(harness, _SMALL_TREE) | {"peak_mb": small_peaks}
    large = _compare_steps(harness, _LARGE_TREE) | {"peak_mb": large_peaks}
    return small | {"/".join(map(str, _LARGE_TREE)): large}


def _build_taxonomy(sizes: LevelSizes) -> Taxonomy:
    coarse, middle, fine = sizes
    return Taxonomy.from_paths([str(leaf % middle % coarse), str(leaf % middle), str(leaf)] for leaf in range(fine))


def _build_warm_step(method: str, sizes: LevelSizes) -> Work:
    """Returns a training step on a random batch, which has been taken once."""
    taxonomy = _build_taxonomy(sizes)
    architecture = {"backbone": "resnet18", "decoder": "upernet", "method": method}
    metadata = tiny.make_metadata(architecture, tree=taxonomy, bands=list(SENTINEL2_DEFAULT_BANDS), chip=CHIP)
    train_step = tiny.build_train_step(Model(metadata), precision="auto")
    leaves = torch.tensor(taxonomy.leaves)
    labels = leaves[torch.randint(len(leaves), (_BATCH_SIZE, CHIP, CHIP))]
    images = torch.randn(_BATCH_SIZE, BANDS, CHIP, CHIP)
    step = partial(tiny.step, train_step, images, labels)
    step()
    return step


def _measure_peaks(sizes: LevelSizes) -> dict[str, int]:
    """Returns each method's peak memory in megabytes, from a new process."""
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        return {method: pool.apply(_measure_peak, (method, sizes)) for method in _METHODS}


def _measure_peak(method: str, sizes: LevelSizes) -> int:
    step = _build_warm_step(method, sizes)
    step()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10


def _time_best_of_two(step: Work) -> float:
    return min(time_call(step), time_call(step))


def _compare_steps(harness: Harness, sizes: LevelSizes) -> dict:
    sides = {method: partial(_time_best_of_two, _build_warm_step(method, sizes)) for method in _METHODS}
    times = harness.alternate(**sides)
    slower = [max(pair) for pair in zip(times["sahc"], times["bhccm"], strict=True)]
    return {"ratio": median_ratio(times["flat"], slower), "seconds": times}
