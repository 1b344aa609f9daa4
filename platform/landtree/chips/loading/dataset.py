"""One split of a chip store as a torch `Dataset`, for notebooks and for training loops of the user's own."""

import operator
from collections.abc import Sequence
from typing import SupportsIndex, TypedDict

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from landtree.chips.splits.assign import check_split_name
from landtree.chips.store.store import ChipStore
from landtree.models import normalisation
from landtree.models.metadata import BandInfo
from landtree.taxonomy import Taxonomy


class ChipSample(TypedDict):
    """One chip. A `DataLoader` stacks each tensor along a new first axis."""

    image: Tensor
    """float32 (bands, H, W), and 0 where there is no data. In an object task, the last band is the object's mask."""
    valid: Tensor
    """bool (H, W): where the image has data."""
    label: Tensor
    """int64 indices into `taxonomy.nodes`, or -1 for no label: (H, W) in segmentation, and otherwise one number.

    In a multi-label task it is (nodes,): 1 for a node that is present, 0 for an absent one, and -1 if that is unknown.
    """
    classes: list[Tensor]
    """For each level, coarse to fine: the label as indices into `taxonomy.levels[level]`, or -1 if it stops above.

    In a multi-label task each is (classes of that level,), with the marks of `label`.
    """
    origin: Tensor
    """int64 (3,): the index of its image in the dataset's `images`, and the chip's top and left there."""
    group: Tensor
    """int64: its spatial block, image or object. Chips of one group are not independent of each other."""


class ChipDataset(Dataset[ChipSample]):
    """The chips of one split, without augmentation. `load_dataset` makes one from a job.

    Args:
        store: The job's chip store.
        split: `train`, `val` or `test`.
        taxonomy: The job's class tree.
        band_info: The bands, with the statistics that training normalises them by.
        normalise: False for physical values, such as reflectances.

    Attributes:
        split: As given.
        taxonomy: As given.
        task: The job's task, such as `segmentation`.
        bands: The names of an image's bands.
        mean: float32 (bands,): the mean that is subtracted from physical values when they are normalised.
        std: float32 (bands,): the standard deviation that they are then divided by.
        images: The paths of the job's images, in all splits.
    """

    def __init__(
        self, store: ChipStore, split: str, taxonomy: Taxonomy, band_info: BandInfo, *, normalise: bool = True
    ) -> None:
        check_split_name(split)
        self.split = split
        self.taxonomy = taxonomy
        self.task = store.manifest.task
        self.bands = list(band_info.bands)
        self.mean = torch.tensor(band_info.mean, dtype=torch.float32)
        self.std = torch.tensor(band_info.std, dtype=torch.float32)
        self.images = list(store.manifest.images)
        self._store = store
        self._normalise = normalise

    def __len__(self) -> int:
        return self._store.rows(self.split)

    def __getitem__(self, index: SupportsIndex) -> ChipSample:
        """Reads one chip.

        Args:
            index: Its position in the split. A negative one counts from the end.

        Returns:
            The chip's tensors.
        """
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Sequence[SupportsIndex]) -> list[ChipSample]:
        """Reads several chips at once, which is faster than one by one. A `DataLoader` calls this for each batch.

        Args:
            indices: Their positions in the split.

        Returns:
            The chips, in that order.
        """
        rows = np.array([self._to_row(index) for index in indices], dtype=np.int64)
        batch = self._store.read(self.split, rows)
        valid = torch.from_numpy(batch["valid"]).view(torch.bool)
        images = self._to_float(torch.from_numpy(batch["image"]), valid, torch.from_numpy(batch["units"]))
        labels = torch.from_numpy(batch["label"]).long()
        classes = self._to_classes(labels)
        origins = torch.from_numpy(batch["origin"]).long()
        groups = torch.from_numpy(batch["unit"])
        return [
            ChipSample(
                image=images[number],
                valid=valid[number],
                label=labels[number],
                classes=[level_classes[number] for level_classes in classes],
                origin=origins[number],
                group=groups[number],
            )
            for number in range(len(rows))
        ]

    def __repr__(self) -> str:
        side = self._store.manifest.chip
        return f"ChipDataset({self.task}, {self.split}: {len(self)} chips of {len(self.bands)} × {side} × {side})"

    def _to_row(self, index: SupportsIndex) -> int:
        position = operator.index(index)
        count = len(self)
        if not -count <= position < count:
            raise IndexError(f"The index {position} is out of range: the {self.split} split has {count} chips.")
        return position % count

    def _to_float(self, stored_values: Tensor, valid: Tensor, scale_offset: Tensor) -> Tensor:
        mean = self.mean if self._normalise else torch.zeros_like(self.mean)
        std = self.std if self._normalise else torch.ones_like(self.std)
        return normalisation.normalise(stored_values, valid, mean[:, None, None], std[:, None, None], scale_offset)

    def _to_classes(self, labels: Tensor) -> list[Tensor]:
        if self._store.manifest.task_spec.multilabel:
            return [labels[:, nodes] for nodes in self.taxonomy.levels]
        # The table's last row is for the label -1.
        classes_by_level = torch.from_numpy(self.taxonomy.classes_of_label).T
        return [level_classes[labels] for level_classes in classes_by_level]
