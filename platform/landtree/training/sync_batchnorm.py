"""Batch normalisation over all workers' chips. Torch's own SyncBatchNorm runs on GPUs alone."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from landtree.training.ddp import ProcessGroup


class SyncBatchNormMode(TorchFunctionMode):
    """Replaces the function rather than the layers, so that it reaches every kind that timm or a user defines."""

    def __init__(self, team: ProcessGroup) -> None:
        super().__init__()
        self.team = team

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is functional.batch_norm and kwargs["training"]:
            return _normalise(self.team, *args, kwargs["weight"], kwargs["bias"], kwargs["momentum"], kwargs["eps"])
        return func(*args, **kwargs)


@torch.compiler.disable
def _normalise(team: ProcessGroup, *arguments: Any) -> Tensor:
    return _Normalise.apply(team, *arguments)


class _Normalise(torch.autograd.Function):
    """Runs the fused kernels with given statistics, and adds what flows back through those statistics."""

    @staticmethod
    def forward(
        context: Any,
        team: ProcessGroup,
        values: Tensor,
        running_mean: Tensor | None,
        running_variance: Tensor | None,
        weight: Tensor | None,
        bias: Tensor | None,
        momentum: float,
        eps: float,
    ) -> Tensor:
        wide = torch.promote_types(values.dtype, torch.float32)
        mean, variance = torch.batch_norm_update_stats(values.to(wide), None, None, 0.0)
        moments = torch.stack([torch.ones_like(mean).double(), mean.double(), variance + mean.double() ** 2])
        count, *sums = team.sum(moments * (values.numel() // values.shape[1]))
        mean, variance = sums[0] / count, (sums[1] / count - (sums[0] / count) ** 2).clamp_min(0)
        if running_mean is not None and running_variance is not None:
            running_mean.lerp_(mean.to(running_mean), momentum)
            running_variance.lerp_((variance * count / (count - 1).clamp_min(1)).to(running_variance), momentum)
        mean, variance = mean.to(wide), variance.to(wide)
        scale = torch.ones_like(mean) if weight is None else weight
        context.save_for_backward(values, scale, mean, variance, count.to(wide))
        context.team, context.eps, context.has = team, eps, (weight is not None, bias is not None)
        return functional.batch_norm(values, mean, variance, weight, bias, False, 0.0, eps)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        values, scale, mean, variance, count = context.saved_tensors
        inverse = (variance + context.eps).rsqrt()
        of_values, of_weight, of_bias = torch.ops.aten.native_batch_norm_backward(
            gradients[0].to(values.dtype), values, scale, mean, variance, mean, inverse, False, context.eps, [True] * 3
        )
        along, level = context.team.sum(torch.stack([of_weight, of_bias])) * scale * inverse / count
        # The normalised values times `along`, plus `level`.
        of_values -= functional.batch_norm(values, mean, variance, along, level, False, 0.0, context.eps)
        affine = [own if has else None for own, has in zip((of_weight, of_bias), context.has, strict=True)]
        return None, of_values, None, None, *affine, None, None
