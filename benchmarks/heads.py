"""A training step of `flat`, over that of the slower of `sahc` and `bhccm`. ResNet-18 with UPerNet, 256 pixels."""

import multiprocessing
import resource
from functools import partial

import torch

from benchmarks.harness import Trial, median_ratio, seconds
from benchmarks.tiles import CHIP
from landtree import Taxonomy
from landtree.bands import SENTINEL2_DEFAULT_BANDS
from landtree.models.model import Model
from landtree.utils.memory import keep_freed_memory
from tests.models import tiny

_BATCH, _METHODS = 4, ("flat", "sahc", "bhccm")


def _stepping(method: str, sizes: tuple[int, int, int]) -> partial:
    tree = Taxonomy.from_paths(
        [str(leaf % sizes[1] % sizes[0]), str(leaf % sizes[1]), str(leaf)] for leaf in range(sizes[2])
    )
    parts = {"backbone": "resnet18", "decoder": "upernet", "method": method}
    train_step = tiny.build_train_step(
        Model(tiny.make_metadata(parts, tree=tree, bands=[*SENTINEL2_DEFAULT_BANDS], chip=CHIP)), precision="auto"
    )
    labels = torch.tensor(tree.leaves)[torch.randint(sizes[2], (_BATCH, CHIP, CHIP))]
    step = partial(tiny.step, train_step, torch.randn(_BATCH, 10, CHIP, CHIP), labels)
    step()
    return step


def _peak_megabytes(method: str, sizes: tuple[int, int, int]) -> int:
    _stepping(method, sizes)()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10


def _compare(trial: Trial, sizes: tuple[int, int, int]) -> dict:
    steps = {method: _stepping(method, sizes) for method in _METHODS}
    found = trial.turns(
        **{name: lambda step=step: min(seconds(step) for _ in range(2)) for name, step in steps.items()}
    )
    return {"ratio": median_ratio(found["flat"], list(map(max, found["sahc"], found["bhccm"]))), "seconds": found}


def measure(trial: Trial) -> dict:
    trees = {"4/9/18": (4, 9, 18), "5/18/80": (5, 18, 80)}
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        peaks = {
            name: {own: pool.apply(_peak_megabytes, (own, sizes)) for own in _METHODS} for name, sizes in trees.items()
        }
    keep_freed_memory()
    found = {name: _compare(trial, sizes) | {"peak_mb": peaks[name]} for name, sizes in trees.items()}
    return found.pop("4/9/18") | found
