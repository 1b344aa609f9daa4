"""Batch normalisation over all workers' chips. Torch's own SyncBatchNorm runs on GPUs alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from landtree.training.ddp import ProcessGroup


class SyncBatchNormMode(TorchFunctionMode):
    """Replaces the function rather than the layers, so that it reaches every kind that timm or a user defines."""

    def __init__(self, group: ProcessGroup) -> None:
        super().__init__()
        self._group = group

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is functional.batch_norm and kwargs["training"]:
            options = [kwargs[name] for name in ("weight", "bias", "momentum", "eps")]
            return _sync_batch_norm(self._group, *args, *options)
        return func(*args, **kwargs)


@torch.compiler.disable
def _sync_batch_norm(group: ProcessGroup, *arguments: Any) -> Tensor:
    return _SyncBatchNorm.apply(group, *arguments)


class _Statistics(NamedTuple):
    """A value for each channel, in float64."""

    value_count: Tensor
    mean: Tensor
    variance: Tensor


def _pool_statistics(group: ProcessGroup, values: Tensor) -> _Statistics:
    """Computes the statistics of all workers' values, in a single exchange."""
    local_mean, local_variance = torch.batch_norm_update_stats(values, None, None, 0.0)
    local_mean = local_mean.double()
    local_count = values.numel() // values.shape[1]
    moments = torch.stack([torch.ones_like(local_mean), local_mean, local_variance + local_mean**2])
    count, total, total_of_squares = group.sum(moments * local_count)
    mean = total / count
    return _Statistics(count, mean, (total_of_squares / count - mean**2).clamp_min(0))


class _SyncBatchNorm(torch.autograd.Function):
    """Runs the fused kernels with pooled statistics, and adds the gradient that flows back through those statistics."""

    @staticmethod
    def forward(
        context: Any,
        group: ProcessGroup,
        values: Tensor,
        running_mean: Tensor | None,
        running_variance: Tensor | None,
        weight: Tensor | None,
        bias: Tensor | None,
        momentum: float,
        eps: float,
    ) -> Tensor:
        dtype = torch.promote_types(values.dtype, torch.float32)
        count, mean, variance = _pool_statistics(group, values.to(dtype))
        if running_mean is not None and running_variance is not None:
            unbiased_variance = variance * count / (count - 1).clamp_min(1)
            running_mean.lerp_(mean.to(running_mean), momentum)
            running_variance.lerp_(unbiased_variance.to(running_variance), momentum)

        mean = mean.to(dtype)
        variance = variance.to(dtype)
        scale = torch.ones_like(mean) if weight is None else weight
        context.save_for_backward(values, scale, mean, variance, count.to(dtype))
        context.group = group
        context.eps = eps
        context.has_weight = weight is not None
        context.has_bias = bias is not None
        return functional.batch_norm(values, mean, variance, weight, bias, False, 0.0, eps)

    @staticmethod
    def backward(context: Any, *output_grads: Tensor) -> tuple[Tensor | None, ...]:
        values, scale, mean, variance, count = context.saved_tensors
        output_grad = output_grads[0].to(values.dtype)
        inverse_std = (variance + context.eps).rsqrt()
        # These are the gradients as if the statistics were constants.
        values_grad, weight_grad, bias_grad = torch.ops.aten.native_batch_norm_backward(
            output_grad, values, scale, mean, variance, mean, inverse_std, False, context.eps, [True] * 3
        )
        # What flows through the statistics is a linear function of the normalised values, which batch_norm computes.
        slope, intercept = context.group.sum(torch.stack([weight_grad, bias_grad])) * scale * inverse_std / count
        values_grad -= functional.batch_norm(values, mean, variance, slope, intercept, False, 0.0, context.eps)

        weight_grad = weight_grad if context.has_weight else None
        bias_grad = bias_grad if context.has_bias else None
        return None, values_grad, None, None, weight_grad, bias_grad, None, None
