"""SAHC's consensus loss (equations 16 and 17), with its gradient written out.

Autograd would keep a dozen tensors of levels × classes × pixels. Here the forward pass works through the samples in
chunks that fit the cache, and keeps nothing but the finished gradients.

A vote is one level's prediction, projected onto the classes of a target level.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

MIN_PROBABILITY = 1e-30
"""Keeps the logarithm of a probability that underflowed, and its gradient, finite in float32."""

_CPU_CHUNK_VALUES = 2**19
_GPU_CHUNK_VALUES = 2**26
_MIN_CHUNK_SAMPLES = 1024

Projections = Mapping[tuple[int, int], Tensor]
"""By (source level, target level), a matrix (target classes, source classes) whose columns add up to 1."""


def consensus_loss(logits: Sequence[Tensor], projections: Projections, weights: Tensor) -> Tensor:
    """Sums each vote's Jensen-Shannon divergence from its level's consensus, divided by ln K.

    Args:
        logits: A tensor (samples, K) for each level.
        projections: A matrix for each ordered pair of levels.
        weights: Each sample's weight in the sum.

    Returns:
        A scalar, with gradients for `logits` and `projections`.
    """
    return _ConsensusLoss.apply(list(projections), weights, *logits, *projections.values())


class _ConsensusLoss(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, pairs: list[tuple[int, int]], weights: Tensor, *inputs: Tensor) -> Tensor:
        depth = len(inputs) - len(pairs)
        logits = inputs[:depth]
        projections = dict(zip(pairs, inputs[depth:], strict=True))
        grad_logits = [torch.zeros_like(level) for level in logits]
        grad_projections = {pair: torch.zeros_like(matrix) for pair, matrix in projections.items()}

        chunk_values = _CPU_CHUNK_VALUES if weights.is_cpu else _GPU_CHUNK_VALUES
        chunk_samples = max(_MIN_CHUNK_SAMPLES, chunk_values // (depth * logits[-1].shape[1]))
        loss = weights.new_zeros(())
        for start in range(0, len(weights), chunk_samples):
            rows = slice(start, start + chunk_samples)
            chunk = _Chunk([level[rows] for level in logits], weights[rows], projections, grad_projections)
            for target in range(depth):
                loss += chunk.add_level(target)
            for level in range(depth):
                grad_logits[level][rows] = chunk.finish_grad_logits(level)
        context.save_for_backward(*grad_logits, *grad_projections.values())
        return loss

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, grad_loss: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(gradient * grad_loss for gradient in context.saved_tensors)


class _Chunk:
    """Some of the samples, and their gradients so far. Tensors are (K, samples), so that sums over K vectorise."""

    def __init__(
        self, logits: list[Tensor], weights: Tensor, projections: Projections, grad_projections: Projections
    ) -> None:
        self.weights = weights
        self.projections = projections
        self.grad_projections = grad_projections
        self.log_probs = [level.T.contiguous().log_softmax(0) for level in logits]
        self.probabilities = [level.exp() for level in self.log_probs]
        self.grad_log_probs = [torch.zeros_like(level) for level in self.log_probs]

    def add_level(self, target: int) -> Tensor:
        """Returns one target level's loss, and adds its gradients to `grad_log_probs` and `grad_projections`."""
        depth = len(self.probabilities)
        class_count = max(len(self.probabilities[target]), 2)
        weights = self.weights / (2 * math.log(class_count))

        votes = [self._vote(source, target) for source in range(depth)]
        log_votes = [self.log_probs[target] if source == target else vote.log() for source, vote in enumerate(votes)]
        log_consensus = (_add_up(log_votes) / depth).log_softmax(0)
        consensus = log_consensus.exp()
        log_mixtures = [torch.lerp(vote, consensus, 0.5).clamp_min_(MIN_PROBABILITY).log_() for vote in votes]

        # First the consensus's side of all divergences. The derivative of a divergence by one of its sides is that
        # side's log-ratio to the mixture, so the summands of the loss also give its gradient.
        summands = (log_consensus * depth).sub_(_add_up(log_mixtures)).mul_(consensus).mul_(weights)
        sample_losses = summands.sum(0)
        loss = sample_losses.sum()
        grad_log_votes = summands.addcmul_(consensus, sample_losses, value=-1).div_(depth)

        # Then each vote's side.
        for source, vote in enumerate(votes):
            log_ratios = torch.sub(log_votes[source], log_mixtures[source], out=log_mixtures[source]).mul_(weights)
            loss += log_ratios.flatten() @ vote.flatten()
            if source == target:
                self.grad_log_probs[source].addcmul_(log_ratios, vote).add_(grad_log_votes)
            else:
                self._backpropagate_vote(source, target, log_ratios.addcdiv_(grad_log_votes, vote))
        return loss

    def finish_grad_logits(self, level: int) -> Tensor:
        """Takes a level's gradient back through its log-softmax, in place, and returns it as (samples, K)."""
        gradient = self.grad_log_probs[level]
        return gradient.addcmul_(self.probabilities[level], gradient.sum(0), value=-1).T

    def _vote(self, source: int, target: int) -> Tensor:
        if source == target:
            return self.probabilities[source]
        return (self.projections[source, target] @ self.probabilities[source]).clamp_min_(MIN_PROBABILITY)

    def _backpropagate_vote(self, source: int, target: int, grad_vote: Tensor) -> None:
        probabilities = self.probabilities[source]
        self.grad_projections[source, target].addmm_(grad_vote, probabilities.T)
        self.grad_log_probs[source].addcmul_(self.projections[source, target].T @ grad_vote, probabilities)


def _add_up(tensors: list[Tensor]) -> Tensor:
    return sum(tensors[1:], tensors[0])
