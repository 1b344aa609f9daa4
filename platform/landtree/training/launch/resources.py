"""What the workers of a run reserve, and how many runs fit in the cluster at once."""

import math
from dataclasses import dataclass

from landtree.config.experiments import ConcurrencyConfig
from landtree.config.train import TrainConfig
from landtree.distributed import resources, session
from landtree.errors import UserError

_LEAST_CPU = 0.001


@dataclass(frozen=True)
class RunResources:
    """`cpus`, `gpus` and `threads` are of one worker."""

    at_once: int
    on_ray_train: bool
    cpus: float
    gpus: float
    accelerator: str | None
    threads: int
    embedded: bool

    @property
    def worker(self) -> dict[str, float]:
        typed = {resources.accelerator_key(self.accelerator): 0.001} if self.gpus and self.accelerator else {}
        return {"CPU": self.cpus} | ({"GPU": self.gpus} if self.gpus else {}) | typed

    @property
    def host(self) -> dict[str, float]:
        """What the actor reserves that runs the loop, or that only waits for Ray Train. Tune wants something."""
        return {"memory": 2**20} if self.on_ray_train else self.worker


def resources_for_runs(
    settings: TrainConfig, runs: int, sharing: ConcurrencyConfig, *, keep_a_core: bool = False
) -> RunResources:
    """For `runs` trials or cells. Those with one worker need no Ray Train."""
    session.ensure_ray()
    gpus, cores = gpus_of_a_worker(settings, sharing), resources.cores()
    usable = cores if session.is_embedded() or not keep_a_core else max(1, cores - 1)
    room = resources.gpus(settings.accelerator) * int(1 / gpus + 1e-9) if gpus else usable
    at_once = min(runs, sharing.concurrency or max(1, room // settings.workers))
    if settings.workers > 1:
        return resources_for_ray_train(settings, at_once, sharing)
    threads = 1 if gpus else _threads_that_fit(at_once, usable // at_once)
    # Runs beyond a real cluster's cores wait, which makes an autoscaler add nodes.
    cpus = _cpus_beside(gpus) if gpus else min(threads, usable / at_once) if session.is_embedded() else threads
    cpus = min(cpus, 0.5) if keep_a_core and cores == 1 else cpus
    return RunResources(at_once, False, _rounded(cpus), gpus, settings.accelerator, threads, session.is_embedded())


def resources_for_ray_train(
    settings: TrainConfig, at_once: int = 1, sharing: ConcurrencyConfig | None = None
) -> RunResources:
    """For runs on Ray Train. Their feeds reserve no CPU, so the workers may take every core."""
    session.ensure_ray()
    gpus = gpus_of_a_worker(settings, sharing or ConcurrencyConfig())
    workers, cores = settings.workers * at_once, resources.cores()
    threads = 1 if gpus else _threads_that_fit(workers, cores // workers)
    if session.is_embedded():
        reserved = 0.9 / workers
    elif gpus:
        reserved = _cpus_beside(gpus)
    else:
        least = settings.min_workers or settings.workers
        reserved = threads if cores >= least else 1 / math.ceil(least / cores)
    return RunResources(at_once, True, _rounded(reserved), gpus, settings.accelerator, threads, session.is_embedded())


def gpus_of_a_worker(settings: TrainConfig, sharing: ConcurrencyConfig) -> float:
    if not resources.usable_gpus(settings.device, settings.accelerator, settings.min_workers or settings.workers):
        return 0
    if (sharing.gpus or 1) < 1 and settings.workers > 1:
        raise UserError("The workers of one run cannot share a GPU. Leave `gpus` out, or set train.workers to 1.")
    return sharing.gpus or 1


def _cpus_beside(gpus: float) -> float:
    """One, or less where that would leave a GPU of some node without a worker."""
    nodes = [*resources.live_nodes().values(), *resources.scalable_nodes()]
    return min([1, *(gpus * node.get("CPU", 0) / node["GPU"] for node in nodes if node.get("GPU"))])


def _threads_that_fit(workers: int, most: int) -> int:
    """No worker can span two nodes."""
    nodes = resources.amounts("CPU")
    sizes = range(min(most, max(nodes)), 1, -1)
    return next((own for own in sizes if sum(of_node // own for of_node in nodes) >= workers), 1)


def _rounded(cpus: float) -> float:
    """Ray takes fractions below 1 alone, and to a few digits."""
    return int(cpus) if cpus >= 1 else max(_LEAST_CPU, int(cpus * 1000) / 1000)
