"""The bare forward passes over the same windows, against `predict` from the file to finished maps."""

import torch

import landtree
from benchmarks.feeding import prepared
from benchmarks.harness import Trial
from benchmarks.tiles import CHIP, FULL, tile, tile_job
from landtree.models.saved import DEFAULT_OVERLAP, Model
from landtree.models.windows import window_starts
from landtree.runtime import cluster
from landtree.runtime.memory import keep_freed_memory
from landtree.training.setup import describe

_BATCH = 4


def untrained(trial: Trial, **settings: object) -> Model:
    job = tile_job(tile(2048), **settings)
    return Model(describe(job, job.tree(), prepared(job, trial.folder)))


def speed(trial: Trial) -> dict:
    """The default network, ResNet-18 with U-Net, in float32. Ray is already up."""
    side, model = trial.size or FULL, untrained(trial)
    image, windows = tile(side) / "image.tif", len(window_starts(side, CHIP, DEFAULT_OVERLAP)) ** 2
    images = torch.randn(_BATCH, 10, CHIP, CHIP).contiguous(memory_format=model.memory_format)
    network = model.network.eval()
    torch.set_num_threads(cluster.machine_cores())
    keep_freed_memory()

    @torch.inference_mode()
    def bare() -> None:
        for first in range(0, windows, _BATCH):
            network(images[: windows - first])

    found = trial.times(lambda: landtree.predict(model, image, trial.folder / "maps", offset=-1000, fresh=True), bare)
    return found | {"windows": windows}
