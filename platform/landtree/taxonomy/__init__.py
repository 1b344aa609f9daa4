"""Class trees, their files and the built-in legends."""

from landtree.taxonomy.tree import UNLABELLED, Taxonomy

__all__ = ["UNLABELLED", "Taxonomy"]
