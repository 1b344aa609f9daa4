"""Choosing between this process and Ray."""

from landtree.distributed import session
from landtree.distributed.executor import Executor
from landtree.distributed.local import LocalExecutor
from landtree.distributed.ray_data import RayExecutor

# About what it takes to start Ray, and then its workers, which import the libraries again.
RAY_START_SECONDS = 12


class AutoExecutor(RayExecutor):
    """Ray, unless the work is smaller than Ray's start and the user has named no cluster."""

    def for_work(self, seconds: float) -> Executor:
        if seconds < RAY_START_SECONDS and not self.accelerator and not session.is_cluster_named():
            return LocalExecutor(self.device)
        return self


def choose_executor(local: bool | None, device: str = "auto", accelerator: str | None = None) -> Executor:
    """`local` is True for this process, False for Ray, and None to decide by the size of the work."""
    if local is None:
        return AutoExecutor(device, accelerator)
    return LocalExecutor(device, accelerator) if local else RayExecutor(device, accelerator)
