"""What the workers of a run reserve, and how many runs fit in the cluster at once."""

from dataclasses import dataclass

from landtree.config.experiments import Sharing
from landtree.config.train import Train
from landtree.errors import UserError
from landtree.runtime import cluster

# The share of the object store in which the workers may keep their chips.
_KEPT_SHARE = 0.4
_LEAST_CPU = 0.001


@dataclass(frozen=True)
class Placement:
    """`cpus`, `gpus`, `threads` and `memory` are of one worker."""

    at_once: int
    on_ray_train: bool
    cpus: float
    gpus: float
    threads: int
    memory: float
    embedded: bool

    @property
    def host(self) -> dict[str, float]:
        """What the actor reserves that runs the loop, or that only waits for Ray Train."""
        return {"CPU": _LEAST_CPU, "GPU": 0} if self.on_ray_train else {"CPU": self.cpus, "GPU": self.gpus}


def place_many(settings: Train, runs: int, sharing: Sharing, *, keep_a_core: bool = False) -> Placement:
    """For `runs` trials or cells. Those with one worker need no Ray Train."""
    cluster.ensure_ray()
    gpus, cores = _gpus_of_a_worker(settings, sharing), cluster.cores()
    usable = cores if cluster.is_embedded() or not keep_a_core else max(1, cores - 1)
    room = int(cluster.gpus() / gpus + 1e-9) if gpus else usable
    at_once = min(runs, sharing.concurrency or max(1, room // settings.workers))
    if settings.workers > 1:
        return place_team(settings, at_once, sharing)
    threads = _threads_that_fit(at_once, usable // at_once)
    # Runs beyond a real cluster's cores wait, which makes an autoscaler add nodes. On GPUs they share the cores.
    cpus = min(threads, usable / at_once) if cluster.is_embedded() or gpus else threads
    cpus = min(cpus, 0.5) if keep_a_core and cores == 1 else cpus
    return Placement(at_once, False, _rounded(cpus), gpus, threads, 0, cluster.is_embedded())


def place_team(settings: Train, at_once: int = 1, sharing: Sharing | None = None) -> Placement:
    """For runs on Ray Train. Some CPU stays free, or Ray Data could never feed the workers."""
    cluster.ensure_ray()
    gpus = _gpus_of_a_worker(settings, sharing or Sharing())
    workers, cores = settings.workers * at_once, cluster.cores()
    if cluster.is_embedded():
        reserved, threads = 0.9 / workers, max(1, cores // workers)
    else:
        threads = 1 if gpus else _threads_that_fit(workers, (cores - max(1, cores // 8)) // workers)
        reserved = min(threads, (cores - 0.6) / workers)
        while reserved < 1 and sum(of_node // reserved for of_node in cluster.node_cores()) <= workers:
            reserved /= 2
    memory = _KEPT_SHARE * cluster.object_store_bytes() / workers
    return Placement(at_once, True, _rounded(reserved), gpus, threads, memory, cluster.is_embedded())


def _gpus_of_a_worker(settings: Train, sharing: Sharing) -> float:
    present, share = cluster.gpus(), sharing.gpus or 1
    if settings.device == "cpu" or (settings.device == "auto" and not present):
        return 0
    if share < 1 and settings.workers > 1:
        raise UserError("The workers of one run cannot share a GPU. Leave `gpus` out, or set train.workers to 1.")
    if present < settings.workers:
        raise UserError(
            f"train.workers is {settings.workers} and each needs a GPU, but Ray has {present}. "
            "Lower train.workers, add GPUs, or set train.device to cpu."
        )
    return share


def _threads_that_fit(workers: int, most: int) -> int:
    """No worker can span two nodes."""
    nodes = [cluster.cores()] if cluster.is_embedded() else cluster.node_cores()
    return next((own for own in range(most, 1, -1) if sum(of_node // own for of_node in nodes) >= workers), 1)


def _rounded(cpus: float) -> float:
    """Ray takes fractions below 1 alone, and to a few digits."""
    return int(cpus) if cpus >= 1 else max(_LEAST_CPU, int(cpus * 1000) / 1000)
