"""Whether a model's work is worth starting Ray for, and on which device the caller's model is left."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from landtree.distributed.executor import Executor
from landtree.models.model import Model

# Less than this takes about a second with any usual network, so timing it would cost more than it tells.
_TRIVIAL_PIXELS = 2**17
_TIMED_PIXELS = 2**14
# Rough rates of what surrounds the network: reading, blending, decoding and writing.
_VALUES_PER_SECOND = 40_000_000
_FILES_PER_SECOND = 500


def executor_for_model(
    executor: Executor, model: Model, chips: float, side: int, *, files: int = 0, pixels_read: int = 0
) -> Executor:
    """The executor for running the model on this many chips of `side` pixels.

    If the chips are resized images, `files` and `pixels_read` tell what reading those costs.
    """
    pixels = chips * side**2
    values = max(pixels, pixels_read) * len(model.bands) + pixels * sum(model.taxonomy.sizes)
    seconds = values / _VALUES_PER_SECOND + files / _FILES_PER_SECOND
    choice = executor.for_work(seconds)
    if choice is executor or pixels <= _TRIVIAL_PIXELS:  # The network's cost would not change the choice.
        return choice
    return executor.for_work(seconds + chips * _seconds_per_chip(model, side))


def _seconds_per_chip(model: Model, side: int) -> float:
    """Networks differ a thousandfold in cost, so this one is timed on a few chips."""
    batch = torch.zeros(max(1, _TIMED_PIXELS // side**2), len(model.bands), side, side, device=model.device)
    model.score(batch)  # The first pass also sets up the kernels.
    started = time.perf_counter()
    model.score(batch)
    return (time.perf_counter() - started) / len(batch)


@contextmanager
def restore_device(model: Model) -> Iterator[None]:
    """The local executor moves the model to its own device, and the caller may go on using that model."""
    device = model.device
    try:
        yield
    finally:
        if model.device != device:
            model.to(device)
