"""The part of a prediction's result that is made here. Importing it loads no torch."""

from typing import TypedDict


class ObjectCounts(TypedDict):
    """What became of the polygons of one file."""

    objects: int
    classified: int
    disagreements: int | None
    """How many got another class than their label. None if they have no labels."""
