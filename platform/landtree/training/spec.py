"""Everything that the workers of one run need."""

from dataclasses import dataclass

from landtree.chips.store.store import ChipStore
from landtree.config.train import TrainConfig
from landtree.models.metadata import ModelMetadata
from landtree.storage.paths import Location
from landtree.training.run_folder import RunFolder


@dataclass(frozen=True)
class TrainSpec:
    description: ModelMetadata
    settings: TrainConfig
    store: ChipStore
    run: RunFolder
    initial_weights: Location | None = None
    """Those that are pretrained or transferred, already fitted to the bands."""
    until: int | None = None
    """Test after this epoch, though the schedule goes on."""
    paced: bool = False
    """A sweep's trial: wait for leave before each epoch, and never test."""
