"""SAHC's consensus loss (equations 16 and 17) with its gradient written out.

Autograd would keep a dozen tensors of levels × classes × pixels. This takes them in parts that fit the cache.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

# Keeps the logarithm of a probability that underflowed, and its gradient, finite in float32.
FLOOR = 1e-30
_VALUES_AT_ONCE = {"cpu": 2**19}
_VALUES_AT_ONCE_ON_A_GPU = 2**26
Projections = Mapping[tuple[int, int], Tensor]
"""By (source level, target level): (target classes, source classes), whose columns add up to 1."""


def consensus_loss(logits: Sequence[Tensor], projections: Projections, weights: Tensor) -> Tensor:
    """Over levels, votes and samples, the weighted sum of a vote's Jensen-Shannon divergence over ln K.

    `logits` are (samples, K) per level, and `weights` (samples,).
    """
    return _Disagreement.apply(list(projections), weights, *logits, *projections.values())


class _Disagreement(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, pairs: list[tuple[int, int]], weights: Tensor, *tensors: Tensor) -> Tensor:
        depth, gradients = len(tensors) - len(pairs), [torch.zeros_like(own) for own in tensors]
        projections, of_projections = (dict(zip(pairs, own[depth:], strict=True)) for own in (tensors, gradients))
        values = _VALUES_AT_ONCE.get(weights.device.type, _VALUES_AT_ONCE_ON_A_GPU)
        size, total = max(1024, values // (depth * tensors[depth - 1].shape[1])), weights.new_zeros(())
        for part in (slice(first, first + size) for first in range(0, len(weights), size)):
            # With the samples last, sums over a few classes vectorise.
            logs = [level[part].T.contiguous().log_softmax(0) for level in tensors[:depth]]
            heads, of_logs = [level.exp() for level in logs], [torch.zeros_like(level) for level in logs]
            for target in range(depth):
                total += _at_level(target, logs, heads, projections, weights[part], of_logs, of_projections)
            for gradient, head, of_log in zip(gradients, heads, of_logs, strict=False):
                gradient[part] = of_log.addcmul_(head, of_log.sum(0), value=-1).T
        context.save_for_backward(*gradients)
        return total

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, of_total: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(gradient * of_total for gradient in context.saved_tensors)


def _at_level(
    target: int,
    logs: list[Tensor],
    heads: list[Tensor],
    projections: Projections,
    weights: Tensor,
    of_logs: list[Tensor],
    of_projections: Projections,
) -> Tensor:
    """One level's loss. Its gradients are added to `of_logs` and `of_projections`."""
    depth, weights = len(heads), weights / (2 * math.log(max(len(heads[target]), 2)))
    votes = [own if s == target else (projections[s, target] @ own).clamp_min_(FLOOR) for s, own in enumerate(heads)]
    log_votes = [logs[target] if source == target else vote.log() for source, vote in enumerate(votes)]
    log_consensus = (sum(log_votes[1:], log_votes[0]) / depth).log_softmax(0)
    consensus = log_consensus.exp()
    log_mixtures = [torch.lerp(vote, consensus, 0.5).clamp_min_(FLOOR).log_() for vote in votes]
    # The derivative of a divergence by one of its sides is that side's log-ratio to the mixture.
    shares = (log_consensus * depth).sub_(sum(log_mixtures[1:], log_mixtures[0])).mul_(consensus).mul_(weights)
    of_samples = shares.sum(0)
    loss, through_consensus = of_samples.sum(), shares.addcmul_(consensus, of_samples, value=-1).div_(depth)
    for source, vote in enumerate(votes):
        ratios = torch.sub(log_votes[source], log_mixtures[source], out=log_mixtures[source]).mul_(weights)
        loss += ratios.flatten() @ vote.flatten()
        if source == target:
            of_logs[source].addcmul_(ratios, vote).add_(through_consensus)
        else:
            of_vote = ratios.addcdiv_(through_consensus, vote)
            of_projections[source, target].addmm_(of_vote, heads[source].T)
            of_logs[source].addcmul_(projections[source, target].T @ of_vote, heads[source])
    return loss
