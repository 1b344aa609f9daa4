"""The bare forward passes over the same windows, against `predict` from the file to finished maps."""

import multiprocessing
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch

import landtree
from benchmarks.harness import Trial, seconds
from benchmarks.tiles import CHIP, FULL, prepared, tile, tile_job
from landtree.distributed.machine import machine_cores
from landtree.models.device import compute_dtype
from landtree.models.model import Model
from landtree.models.postprocess.calibration import Calibration
from landtree.models.postprocess.sliding_window import DEFAULT_OVERLAP, window_starts
from landtree.training.build_model import build_metadata
from landtree.utils.memory import keep_freed_memory

# A trained model has temperatures, which cost time in every pixel.
_CALIBRATION = Calibration(temperatures=[1.2] * 3, units=0, accuracies=[], thresholds=[])
_held: list[Model] = []


def untrained(trial: Trial, **settings: object) -> Model:
    job = tile_job(tile(2048), **settings)
    description = build_metadata(job, job.tree(), prepared(job, trial.folder))
    return Model(description.model_copy(update={"calibration": _CALIBRATION}))


def _hold(model: Model) -> None:
    keep_freed_memory()
    _held.append(model)


@torch.inference_mode()
def _forward(threads: int, batch: int, windows: int) -> None:
    torch.set_num_threads(threads)
    images = torch.randn(batch, 10, CHIP, CHIP).contiguous(memory_format=_held[0].memory_format)
    for first in range(0, windows, batch):
        _held[0].network(images[: windows - first])


def speed(trial: Trial) -> dict:
    """The default network, ResNet-18 with U-Net, in float32. Ray is already up.

    The reference's processes are up too, and it takes the fastest batch and division of the cores.
    """
    side, model, cores = trial.size or FULL, untrained(trial), machine_cores()
    image, windows = tile(side) / "image.tif", len(window_starts(side, CHIP, DEFAULT_OVERLAP)) ** 2
    ours = partial(landtree.predict, model, image, trial.folder / "maps", offset=-1000, fresh=True, local=False)
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn"), _hold, (model,)) as pool:

        def bare(count: int, processes: int, batch: int) -> None:
            shares = [len(range(own, count, processes)) for own in range(processes)]
            list(pool.map(partial(_forward, cores // processes, batch), shares))

        ways = [(processes, batch) for processes in {1, cores} for batch in (2, 4, 8)]
        # The ways differ by less than the machine drifts, so they take turns. The first turn warms them up.
        probes = [{way: seconds(partial(bare, 24 * cores, *way)) for way in ways} for _ in range(7)][1:]
        best = min(ways, key=lambda way: statistics.median(probe[way] for probe in probes))
        found = trial.times(ours, partial(bare, windows, *best))
    if compute_dtype("auto", model.device) != compute_dtype(model.asked.precision, model.device):
        found["ours_at_precision_auto"] = seconds(partial(ours, precision="auto"))
    return found | {"windows": windows, "reference_processes_and_batch": best}
