"""A process group that opens no port to other machines."""

import uuid
from dataclasses import dataclass
from typing import Any

import ray
import torch
from ray.train.torch import TorchConfig


class _LoopbackBackend(TorchConfig().backend_cls):  # type: ignore[misc]
    def on_start(self, worker_group: Any, backend_config: Any) -> None:
        size = len(worker_group)
        meeting = backend_config.backend, f"{backend_config.folder}/{uuid.uuid4().hex}", size
        ray.get([worker_group.execute_single_async(rank, _meet, *meeting, rank) for rank in range(size)])


def _meet(backend: str, file: str, size: int, rank: int) -> None:
    store = torch.distributed.FileStore(file, size)
    torch.distributed.init_process_group(backend, store=store, rank=rank, world_size=size)


@dataclass
class LoopbackConfig(TorchConfig):
    """Workers on one machine meet in a file. Torch's usual TCP store listens on every interface."""

    folder: str = ""

    @property
    def backend_cls(self) -> type:
        return _LoopbackBackend
