"""Operations on class scores shaped (N, K) or (N, K, H, W)."""

from torch import Tensor
from torch.nn.functional import logsigmoid

_FLOATS_PER_CPU_VECTOR = 16


def flatten_samples(scores: Tensor) -> Tensor:
    """Reshapes scores to (samples, K). Channels-last maps are not copied."""
    return scores.movedim(1, -1).reshape(-1, scores.shape[1])


def unflatten_samples(flat: Tensor, like: Tensor) -> Tensor:
    """Reshapes (samples, K) to the batch size, height and width of `like`."""
    return flat.reshape(like.shape[0], *like.shape[2:], -1).movedim(-1, 1)


def is_channels_first(scores: Tensor) -> bool:
    """Tells whether each class's map is contiguous, so that `flatten_samples` would copy."""
    return scores.ndim == 4 and scores.stride(3) == 1


def log_softmax(logits: Tensor) -> Tensor:
    """Takes the log-softmax over the classes, in the memory layout where that is fastest."""
    is_cpu_map = logits.is_cpu and logits.ndim == 4
    # A CPU is ten times faster map by map if the classes are too few to fill a vector register.
    if is_cpu_map and (logits.shape[1] < _FLOATS_PER_CPU_VECTOR or is_channels_first(logits)):
        return logits.contiguous().log_softmax(1)
    return logits.movedim(1, -1).log_softmax(-1).movedim(-1, 1)


def focal(log_probs: Tensor, gamma: float) -> Tensor:
    """Returns (1 − p)^γ ln p. In place of ln p, that turns a cross-entropy into a focal loss."""
    return focal_weight(log_probs, gamma) * log_probs


def focal_weight(log_probs: Tensor, gamma: float) -> Tensor:
    """Returns (1 − p)^γ."""
    return (-log_probs.expm1()).clamp_min(1e-12) ** gamma


def binary_focal(logits: Tensor, gamma: float) -> Tensor:
    """Returns the focal loss of each sigmoid for a target of 1. Negate a logit for a target of 0."""
    return -focal(logsigmoid(logits), gamma)


def mean_over_present_classes(losses: Tensor, is_present: Tensor, class_weights: Tensor | None) -> Tensor:
    """Averages one loss per class over the classes that have labels in the batch. It is 0 if none has."""
    weights = is_present.to(losses.dtype)
    if class_weights is not None:
        weights = weights * class_weights
    return (losses * weights).sum() / weights.sum().clamp_min(1e-12)
