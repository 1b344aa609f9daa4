"""The loop in this process, reading the store itself: for runs with one worker that need no Ray Train."""

from landtree.chips.loading.loader import LocalChipLoader
from landtree.distributed.local import LocalExecutor
from landtree.models.device import setup_device
from landtree.training.launch.resources import RunResources
from landtree.training.spec import TrainSpec
from landtree.training.trainer import Trainer


def single_process_trainer(assignment: TrainSpec, placement: RunResources) -> Trainer:
    return Trainer(assignment, LocalChipLoader(assignment.store), setup_device(placement.threads, placement.gpus > 0))


def train_in_process(spec: TrainSpec) -> None:
    """Trains without Ray, on this machine's GPU if the job allows one and there is one."""
    worker = LocalExecutor(spec.settings.device, spec.settings.accelerator).pool(tasks=1)
    Trainer(spec, LocalChipLoader(spec.store), setup_device(worker.threads, worker.gpus > 0)).fit()
