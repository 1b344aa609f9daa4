"""A head per level, with nothing between them."""

from landtree.models.catalogue import register_method
from landtree.models.methods.base import LevelHeads


@register_method("multihead")
class Multihead(LevelHeads):
    """The multi-level baseline of Weikmann, Perantoni and Bruzzone (equation 4). Each λ defaults to 1."""
