"""What the workers of a run reserve on Ray, and how many runs fit in the cluster at once."""

import math
from dataclasses import dataclass

from landtree.config.experiments import ConcurrencyConfig
from landtree.config.train import TrainConfig
from landtree.distributed import resources as cluster
from landtree.distributed import session
from landtree.errors import ConfigError

_MIN_CPUS = 0.001


@dataclass(frozen=True)
class RunResources:
    """The resources of one or more like runs. `cpus`, `gpus` and `threads` are those of one worker."""

    at_once: int
    """How many runs train at the same time."""
    on_ray_train: bool
    cpus: float
    gpus: float
    accelerator: str | None
    threads: int
    embedded: bool
    """Whether Ray is the private one that landtree started on this machine."""

    @property
    def use_gpu(self) -> bool:
        return self.gpus > 0

    @property
    def worker_bundle(self) -> dict[str, float]:
        """What one worker reserves, by Ray's names."""
        bundle = {"CPU": self.cpus}
        if self.use_gpu:
            bundle["GPU"] = self.gpus
            if self.accelerator:
                bundle[cluster.accelerator_key(self.accelerator)] = 0.001
        return bundle

    @property
    def actor_bundle(self) -> dict[str, float]:
        """What a run's actor reserves. One that only waits for Ray Train needs nothing, but Tune wants something."""
        return {"memory": 2**20} if self.on_ray_train else self.worker_bundle


def resources_for_runs(
    settings: TrainConfig, runs: int, sharing: ConcurrencyConfig, *, keep_a_core: bool = False
) -> RunResources:
    """Divides the cluster among `runs` trials or cells. Those with one worker need no Ray Train.

    `keep_a_core` leaves room for other work, such as building a chip store.
    """
    session.ensure_ray()
    gpus = _gpus_per_worker(settings, sharing)
    cores = cluster.cores()
    is_embedded = session.is_embedded()
    # The embedded Ray already declares one core more than there are.
    usable_cores = max(1, cores - 1) if keep_a_core and not is_embedded else cores

    if gpus:
        workers_per_gpu = int(1 / gpus + 1e-9)
        max_workers = cluster.gpus(settings.accelerator) * workers_per_gpu
    else:
        max_workers = usable_cores
    at_once = min(runs, sharing.concurrency or max(1, max_workers // settings.workers))
    if settings.workers > 1:
        return resources_for_ray_train(settings, at_once, sharing)

    threads = 1 if gpus else _threads_per_worker(at_once, usable_cores // at_once)
    if gpus:
        cpus = _cpus_per_gpu_worker(gpus)
    elif is_embedded:
        cpus = min(threads, usable_cores / at_once)
    else:
        cpus = threads  # Runs beyond a real cluster's cores wait, which makes an autoscaler add nodes.
    if keep_a_core and cores == 1:
        cpus = min(cpus, 0.5)
    return RunResources(
        at_once=at_once,
        on_ray_train=False,
        cpus=_round_cpus(cpus),
        gpus=gpus,
        accelerator=settings.accelerator,
        threads=threads,
        embedded=is_embedded,
    )


def resources_for_ray_train(
    settings: TrainConfig, at_once: int = 1, sharing: ConcurrencyConfig | None = None
) -> RunResources:
    """Divides the cluster among runs on Ray Train. Their loaders reserve no CPU, so workers may take every core."""
    session.ensure_ray()
    gpus = _gpus_per_worker(settings, sharing or ConcurrencyConfig())
    cores = cluster.cores()
    total_workers = settings.workers * at_once
    min_workers = settings.min_workers or settings.workers
    threads = 1 if gpus else _threads_per_worker(total_workers, cores // total_workers)
    if session.is_embedded():
        cpus = 0.9 / total_workers  # They share the extra core that it declares.
    elif gpus:
        cpus = _cpus_per_gpu_worker(gpus)
    elif cores >= min_workers:
        cpus = threads
    else:
        cpus = 1 / math.ceil(min_workers / cores)
    return RunResources(
        at_once=at_once,
        on_ray_train=True,
        cpus=_round_cpus(cpus),
        gpus=gpus,
        accelerator=settings.accelerator,
        threads=threads,
        embedded=session.is_embedded(),
    )


def _gpus_per_worker(settings: TrainConfig, sharing: ConcurrencyConfig) -> float:
    min_workers = settings.min_workers or settings.workers
    if not cluster.usable_gpus(settings.device, settings.accelerator, min_workers):
        return 0
    share = sharing.gpus or 1
    if share < 1 and settings.workers > 1:
        raise ConfigError("The workers of one run cannot share a GPU. Leave `gpus` out, or set train.workers to 1.")
    return share


def _cpus_per_gpu_worker(gpus: float) -> float:
    """Returns 1, or less where that would leave a GPU of some node without a worker."""
    nodes = [*cluster.live_nodes().values(), *cluster.scalable_nodes()]
    fair_shares = [gpus * node.get("CPU", 0) / node["GPU"] for node in nodes if node.get("GPU")]
    return min([1, *fair_shares])


def _threads_per_worker(workers: int, max_threads: int) -> int:
    """Returns the most threads with which all workers fit, given that none can span two nodes."""
    cores_by_node = cluster.amounts("CPU")
    for threads in range(min(max_threads, max(cores_by_node)), 1, -1):
        if sum(cores // threads for cores in cores_by_node) >= workers:
            return threads
    return 1


def _round_cpus(cpus: float) -> float:
    """Rounds down to what Ray accepts: a whole number, or a fraction below 1 with three digits."""
    if cpus >= 1:
        return int(cpus)
    return max(_MIN_CPUS, int(cpus * 1000) / 1000)
