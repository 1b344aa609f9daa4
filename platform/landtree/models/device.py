"""The number type and memory format that suit a device."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch

from landtree.errors import UserError
from landtree.utils.memory import keep_freed_memory


def setup_device(threads: int, gpu: bool) -> torch.device:
    """For a worker to which Ray gave these. Ray shows it no GPU but its own."""
    torch.set_num_threads(threads)
    keep_freed_memory()
    if gpu and not torch.cuda.is_available():
        raise UserError("Ray gave this worker a GPU, but its torch cannot use CUDA. Install a build that can.")
    return torch.device("cuda", 0) if gpu else torch.device("cpu")


def compute_dtype(precision: str, device: torch.device) -> torch.dtype:
    """`auto` takes bfloat16 only where it is native: emulated, it is slower than float32."""
    if precision != "auto":
        return getattr(torch, precision)
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16
    native = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    return torch.bfloat16 if any(getattr(torch.cpu, name, bool)() for name in native) else torch.float32


def autocast(device: torch.device, dtype: torch.dtype) -> AbstractContextManager[object]:
    """With float32, it turns off any that is on."""
    if not torch.amp.is_autocast_available(device.type):
        return nullcontext()
    return torch.autocast(device.type, enabled=False) if dtype == torch.float32 else torch.autocast(device.type, dtype)


@contextmanager
def gpu_tuning(tf32: bool) -> Iterator[None]:
    """For training steps, whose shapes repeat. The switches are the process's, so they are put back."""
    matmul, cudnn = torch.backends.cuda.matmul, torch.backends.cudnn
    before = matmul.allow_tf32, cudnn.allow_tf32, cudnn.benchmark
    matmul.allow_tf32, cudnn.allow_tf32, cudnn.benchmark = tf32, tf32, True
    try:
        yield
    finally:
        matmul.allow_tf32, cudnn.allow_tf32, cudnn.benchmark = before


def memory_format(network: torch.nn.Module, device: torch.device) -> torch.memory_format:
    """Channels-last, which is faster, unless the network meets a fault in the CPU's convolutions.

    In that format a strided 1×1 convolution over few channels, as in FastViT's stem, gets wrong gradients
    and corrupts memory (https://github.com/uxlfoundation/oneDNN/issues/6035).
    """
    at_risk = device.type == "cpu" and any(
        isinstance(layer, torch.nn.Conv2d)
        and layer.kernel_size == (1, 1)
        and layer.stride != (1, 1)
        and layer.in_channels // layer.groups < 16
        for layer in network.modules()
    )
    return torch.contiguous_format if at_risk else torch.channels_last


def guard_narrow_maps(network: torch.nn.Module) -> None:
    """In 16 bits on a CPU, a convolution whose stride exceeds its input's side gets wrong weight gradients.

    Small chips meet that in a backbone's last stages. Zeros up to the stride leave the output as it is.
    """
    for layer in network.modules():
        if isinstance(layer, torch.nn.Conv2d) and layer.stride != (1, 1) and layer.padding_mode == "zeros":
            layer.register_forward_pre_hook(_widened)


def _widened(layer: Any, inputs: tuple[torch.Tensor]) -> torch.Tensor | None:
    sides = zip(inputs[0].shape[2:], layer.stride, layer.padding, layer.kernel_size, layer.dilation, strict=True)
    down, across = (
        max(0, stride - side) if 2 * padding <= dilation * (kernel - 1) else 0
        for side, stride, padding, kernel, dilation in sides
    )
    return torch.nn.functional.pad(inputs[0], (0, across, 0, down)) if down or across else None
