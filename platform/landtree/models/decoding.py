"""From scores at every level to a class at every level."""

from collections.abc import Sequence

import torch
from torch import Tensor

from landtree.errors import UserError
from landtree.models.architecture import Decoding
from landtree.models.hierarchy import ancestors, path_scores
from landtree.models.targets import like, rows
from landtree.taxonomy import Taxonomy


def decode(taxonomy: Taxonomy, scores: Sequence[Tensor], how: Decoding = "path") -> Tensor:
    """Log-probabilities (N, K, ...) per level, to class indices (N, levels, ...).

    `path` takes the path with the highest sum (HieraRS, equation 25). `top-down` takes the best child of
    the class chosen above, `bottom-up` the best leaf and its ancestors. `independent` takes each level's
    best class, and alone may give classes that are no path of the tree.
    """
    flat = [rows(level) for level in scores]
    device, finest = flat[0].device, taxonomy.depth - 1
    if how == "independent":
        classes = [level.argmax(1) for level in flat]
    elif how == "top-down":
        classes = [flat[0].argmax(1)]
        for level in range(1, taxonomy.depth):
            children = ancestors(taxonomy, level, level - 1, device) == classes[-1][:, None]
            finite = flat[level].clamp_min(torch.finfo(flat[level].dtype).min)
            classes.append(finite.masked_fill(~children, -torch.inf).argmax(1))
    elif how in ("path", "bottom-up"):
        leaves = (path_scores(taxonomy, flat) if how == "path" else flat)[-1].argmax(1)
        classes = [ancestors(taxonomy, finest, level, device)[leaves] for level in range(taxonomy.depth)]
    else:
        raise UserError(f"Unknown decoding '{how}'. Choose path, top-down, bottom-up or independent.")
    return like(torch.stack(classes, 1), scores[0])
