"""The shape of what a network reads."""

from collections.abc import Sequence
from dataclasses import dataclass

from landtree.bands import band_of_channel
from landtree.tasks import Task, get_task

TASKS = ("segmentation", "scene", "multilabel", "object")
SINGLE_LABEL = ("segmentation", "scene", "object")
WHOLE_CHIPS = ("scene", "multilabel", "object")


@dataclass(frozen=True)
class InputSpec:
    """Chips of (bands, chip, chip). A series has all bands of a step together. An object's mask is the last band."""

    task: str
    bands: int
    chip: int
    steps: int = 1

    @classmethod
    def of(cls, task: str, bands: Sequence[str], chip: int) -> "InputSpec":
        steps, odd = divmod(len(bands), len(set(map(band_of_channel, bands))))
        return cls(task, len(bands), chip, 1 if odd or task == "object" else steps)

    @property
    def task_spec(self) -> Task:
        """A network sees no difference between a patch and a whole image."""
        return get_task(self.task)

    @property
    def dense(self) -> bool:
        return self.task_spec.dense
