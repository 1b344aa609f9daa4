"""Data augmentation on the training device: a file for each transform, and the pipeline that applies a job's."""

from landtree.training.transforms.base import ChipBatch, ChipDraws, Transform, TransformOptions
from landtree.training.transforms.pipeline import DRAWS, Augmentation, augment

__all__ = ["DRAWS", "Augmentation", "ChipBatch", "ChipDraws", "Transform", "TransformOptions", "augment"]
