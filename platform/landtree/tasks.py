"""What a task is: its kind of sample and its kind of label.

Planners, targets, evaluators and writers are looked up by these fields. Other code asks a `Task` for the fact that
it needs, and never compares task names.
"""

from dataclasses import dataclass
from typing import Literal, get_args

from landtree.errors import ConfigError, did_you_mean

TaskName = Literal["segmentation", "scene", "multilabel", "object"]
SampleKind = Literal["pixels", "patch", "image", "object"]
LabelKind = Literal["single", "multiple"]
OutputKind = Literal["maps", "table", "polygons"]

TASK_NAMES: tuple[str, ...] = get_args(TaskName)


@dataclass(frozen=True)
class Task:
    """One kind of problem, such as segmentation."""

    name: TaskName
    """As a job's `task` gives it. `scene` and `multilabel` each name two tasks: on whole images and on patches."""
    sample: SampleKind
    """What gets a label: each pixel, a patch cut from labelled ground, a whole image, or a polygon."""
    label: LabelKind
    """Whether a sample has one class or several."""
    output: OutputKind
    """What `predict` writes."""
    required_labels: str | None = None
    """What `data.labels` must give, in words. None if the images' folders can name the classes."""
    subsets: tuple[str, ...] = ()
    """If samples are also scored in two groups: the names for the simple ones and the compound ones."""

    @property
    def dense(self) -> bool:
        """Whether each pixel of a chip has its own label."""
        return self.sample == "pixels"

    @property
    def multilabel(self) -> bool:
        return self.label == "multiple"

    @property
    def has_object_mask(self) -> bool:
        """Whether a chip's last band marks its object. A large object is cut into several such chips."""
        return self.sample == "object"

    @property
    def whole_images(self) -> bool:
        """Whether a chip is a whole image, resized. All other chips keep the image's resolution."""
        return self.sample == "image"

    @property
    def uses_patches(self) -> bool:
        """Whether a chip is cut from a larger image, and yet has one answer."""
        return self.sample == "patch"


_SET_LABELS = "label rasters, polygons or a table"
_PATCH_SUBSETS = ("uniform", "mixed")

SEGMENTATION = Task("segmentation", "pixels", "single", "maps", "label rasters or polygons")
SCENE = Task("scene", "image", "single", "table")
SCENE_PATCHES = Task("scene", "patch", "single", "maps", subsets=_PATCH_SUBSETS)
MULTILABEL = Task("multilabel", "image", "multiple", "table", _SET_LABELS)
MULTILABEL_PATCHES = Task("multilabel", "patch", "multiple", "maps", _SET_LABELS, _PATCH_SUBSETS)
OBJECT = Task("object", "object", "single", "polygons", "polygons", ("whole", "tiled"))

ALL_TASKS = (SEGMENTATION, SCENE, SCENE_PATCHES, MULTILABEL, MULTILABEL_PATCHES, OBJECT)

# Beside TASK_NAMES, the usual values for the attribute `tasks` of methods and backbones.
SINGLE_LABEL_TASKS = tuple(dict.fromkeys(task.name for task in ALL_TASKS if not task.multilabel))
CLASSIFICATION_TASKS = tuple(dict.fromkeys(task.name for task in ALL_TASKS if not task.dense))


def get_task(name: str, *, patches: bool = False) -> Task:
    """The task of this name. With `patches`, its form on patches, if it has one."""
    forms = {task.uses_patches: task for task in ALL_TASKS if task.name == name}
    if not forms:
        raise ConfigError(f"Unknown task '{name}'. {did_you_mean(name, TASK_NAMES)}")
    return forms.get(patches, forms[False])
