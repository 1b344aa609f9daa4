"""The bare forward passes over the same windows, against `predict` from the file to finished maps."""

import multiprocessing
import statistics
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

import landtree
from benchmarks.data import BANDS, CHIP, FULL_SIDE, OFFSET, SMALL_SIDE, ensure_tile, prepare_on_ray, tile_job
from benchmarks.harness import Harness, time_call
from landtree.distributed.machine import machine_cores
from landtree.models.device import compute_dtype
from landtree.models.model import Model
from landtree.models.postprocess.calibration import Calibration
from landtree.models.postprocess.sliding_window import DEFAULT_OVERLAP, window_starts
from landtree.training.build_model import build_metadata
from landtree.utils.memory import keep_freed_memory

# A trained model has temperatures, which cost time in every pixel.
_CALIBRATION = Calibration(temperatures=[1.2] * 3, units=0, accuracies=[], thresholds=[])
_PROBE_ROUNDS = 6
_PROBE_WINDOWS_PER_CORE = 24
_worker_model: Model


class Parallelism(NamedTuple):
    """How the reference divides its windows."""

    processes: int
    batch_size: int


def measure(harness: Harness) -> dict:
    """Runs the default network, ResNet-18 with U-Net, in float32. Ray is already up.

    The reference's processes are up too, and it takes the fastest batch size and division of the cores.
    """
    side = harness.size or FULL_SIDE
    model = build_untrained_model(harness.folder)
    image = ensure_tile(side) / "image.tif"
    windows = len(window_starts(side, CHIP, DEFAULT_OVERLAP)) ** 2
    predict = partial(landtree.predict, model, image, harness.folder / "maps", offset=OFFSET, fresh=True, local=False)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(machine_cores(), context, initializer=_start_worker, initargs=(model,)) as pool:
        fastest = _find_fastest(pool)
        result = harness.compare_times(predict, partial(_forward_in_pool, pool, windows, fastest))
    if compute_dtype("auto", model.device) != compute_dtype(model.options.precision, model.device):
        result["ours_at_precision_auto"] = time_call(predict, precision="auto")
    return result | {"windows": windows, "reference_processes_and_batch": tuple(fastest)}


def build_untrained_model(workspace: Path) -> Model:
    """Builds the default network for the tiles. This starts Ray, so that what follows does not pay for that."""
    job = tile_job(ensure_tile(SMALL_SIDE))
    metadata = build_metadata(job, job.tree(), prepare_on_ray(job, workspace))
    return Model(metadata.model_copy(update={"calibration": _CALIBRATION}))


def _find_fastest(pool: Executor) -> Parallelism:
    cores = machine_cores()
    candidates = [Parallelism(processes, batch_size) for processes in {1, cores} for batch_size in (2, 4, 8)]

    def probe_each() -> dict[Parallelism, float]:
        windows = _PROBE_WINDOWS_PER_CORE * cores
        return {candidate: time_call(_forward_in_pool, pool, windows, candidate) for candidate in candidates}

    probe_each()  # Warms them up.
    # The candidates differ by less than the machine drifts, so they take turns.
    rounds = [probe_each() for _ in range(_PROBE_ROUNDS)]
    medians = {candidate: statistics.median(times[candidate] for times in rounds) for candidate in candidates}
    return min(candidates, key=medians.__getitem__)


def _forward_in_pool(pool: Executor, windows: int, parallelism: Parallelism) -> None:
    processes, batch_size = parallelism
    threads = machine_cores() // processes
    shares = [len(range(rank, windows, processes)) for rank in range(processes)]
    list(pool.map(partial(_forward, threads, batch_size), shares))


def _start_worker(model: Model) -> None:
    global _worker_model
    keep_freed_memory()
    _worker_model = model


@torch.inference_mode()
def _forward(threads: int, batch_size: int, windows: int) -> None:
    torch.set_num_threads(threads)
    images = torch.randn(batch_size, BANDS, CHIP, CHIP).contiguous(memory_format=_worker_model.memory_format)
    for first in range(0, windows, batch_size):
        _worker_model.network(images[: windows - first])
