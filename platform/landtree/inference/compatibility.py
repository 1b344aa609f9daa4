"""Whether a model can run on an image, judged as `predict` judges it but without the model."""

from pathlib import Path

from landtree.errors import UnreadableFileError, UserError
from landtree.imagery.geo.grid import sample_windows
from landtree.imagery.scenes.base import Scene
from landtree.imagery.sources.base import ReadOptions
from landtree.imagery.sources.discovery import find_scenes
from landtree.imagery.sources.open import apply_cloud_masks, open_scenes
from landtree.inference.inputs import fitted, resolution_warning, sample_pixels, scale_warning, sensor_warning
from landtree.models.metadata import BandInfo


class CompatibilityCheck:
    def __init__(self, image: str | Path) -> None:
        self._image = image
        self._opened: dict[str, list[Scene]] = {}
        self._scenes("auto")  # A missing image is a mistake even if there is no model.

    def caveats(self, inputs: BandInfo, sensor: str) -> list[str] | None:
        """None if the model cannot run. Otherwise the reasons to doubt its map."""
        try:
            scenes = apply_cloud_masks(self._scenes(sensor), True, [], None, by_date=bool(inputs.time))
            scenes = fitted(scenes, inputs, ReadOptions(sensor))
        except UnreadableFileError:
            raise
        except UserError:
            return None
        first = scenes[0]
        bands = list(range(len(first.bands))) if inputs.time else first.positions(inputs.image_bands)
        samples = [sample_pixels(first.read_physical(bands, window)) for window in sample_windows(first.grid, 1)]
        doubts = [sensor_warning(first, inputs), resolution_warning(first, inputs)]
        return [*first.warnings, *filter(None, [*doubts, scale_warning(first.name, samples, inputs)])]

    def _scenes(self, sensor: str) -> list[Scene]:
        if sensor not in self._opened:
            sources = list(find_scenes([self._image], plain=sensor == "plain").values())
            self._opened[sensor] = open_scenes(sources, ReadOptions(sensor))
        return self._opened[sensor]
