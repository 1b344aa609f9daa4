"""From scores at every level to a class at every level."""

from collections.abc import Sequence

import torch
from torch import Tensor

from landtree.errors import UserError
from landtree.models.config import Decoding
from landtree.models.losses.targets import is_channels_first
from landtree.models.losses.tree_ops import ancestors, path_scores
from landtree.taxonomy import Taxonomy


def decode(taxonomy: Taxonomy, scores: Sequence[Tensor], how: Decoding = "path") -> Tensor:
    """Log-probabilities (N, K, ...) per level, to class indices (N, levels, ...).

    `path` takes the path with the highest sum (HieraRS, equation 25). `top-down` takes the best child of
    the class chosen above, `bottom-up` the best leaf and its ancestors. `independent` takes each level's
    best class, and alone may give classes that are no path of the tree.
    """
    device, finest = scores[0].device, taxonomy.depth - 1
    if how == "independent":
        classes = list(map(_best, scores))
    elif how == "top-down":
        classes = [_best(scores[0])]
        for level in range(1, taxonomy.depth):
            children = (ancestors(taxonomy, level, level - 1, device) == classes[-1][..., None]).movedim(-1, 1)
            finite = scores[level].clamp_min(torch.finfo(scores[level].dtype).min)
            classes.append(_best(finite.masked_fill(~children, -torch.inf)))
    elif how in ("path", "bottom-up"):
        leaves = _best((path_scores(taxonomy, scores) if how == "path" else scores)[-1])
        classes = [*(ancestors(taxonomy, finest, level, device)[leaves] for level in range(finest)), leaves]
    else:
        raise UserError(f"Unknown decoding '{how}'. Choose path, top-down, bottom-up or independent.")
    return torch.stack(classes, 1)


def _best(scores: Tensor) -> Tensor:
    """The first of the highest. Over planes, a CPU takes five times as long to find its index directly."""
    if torch.compiler.is_exporting() or not (
        scores.is_cpu and is_channels_first(scores) and scores.dtype == torch.float32
    ):
        return scores.max(1).indices
    scores, last = scores.detach(), scores.shape[1] - 1
    highest = torch.eq(scores, scores.amax(1, keepdim=True), out=torch.empty_like(scores))
    return last - highest.mul_(torch.arange(last, -1.0, -1)[:, None, None]).amax(1).long()
