"""Data augmentation on the training device: a file for each transform, and the pipeline that applies a job's."""

from landtree.training.transforms.base import ChipBatch, ChipDraws, Transform, TransformOptions
from landtree.training.transforms.pipeline import Augmentation

__all__ = ["Augmentation", "ChipBatch", "ChipDraws", "Transform", "TransformOptions"]
