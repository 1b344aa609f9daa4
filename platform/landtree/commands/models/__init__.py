"""`landtree models list`, `best`, `show` and `promote`. None of them imports torch or starts Ray."""

from landtree.commands.models.names import as_uri
from landtree.commands.models.promote import promote_model
from landtree.commands.models.search import best_model, list_models
from landtree.commands.models.show import show_model

__all__ = ["as_uri", "best_model", "list_models", "promote_model", "show_model"]
