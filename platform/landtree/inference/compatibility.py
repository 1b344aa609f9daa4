"""Whether a model can run on an image, judged as `predict` judges it but without the model."""

from pathlib import Path

from landtree.errors import UnreadableFile, UserError
from landtree.imagery.geo.grid import sample_windows
from landtree.imagery.scenes.base import Scene
from landtree.imagery.sources.base import Reading
from landtree.imagery.sources.discovery import find_sources
from landtree.imagery.sources.open import open_sources, with_clouds
from landtree.inference.inputs import fitted, resolution_warning, sample_pixels, scale_warning, sensor_warning
from landtree.models.metadata import Inputs


class Candidate:
    def __init__(self, image: str | Path) -> None:
        self._image = image
        self._opened: dict[str, list[Scene]] = {}
        self._scenes("auto")  # A missing image is a mistake even if there is no model.

    def caveats(self, inputs: Inputs, sensor: str) -> list[str] | None:
        """None if the model cannot run. Otherwise the reasons to doubt its map."""
        try:
            scenes = with_clouds(self._scenes(sensor), True, [], None, by_date=bool(inputs.time))
            scenes = fitted(scenes, inputs, Reading(sensor))
        except UnreadableFile:
            raise
        except UserError:
            return None
        first = scenes[0]
        bands = list(range(len(first.bands))) if inputs.time else first.positions(inputs.image_bands)
        samples = [sample_pixels(first.read_physical(bands, window)) for window in sample_windows(first.grid, 1)]
        doubts = [sensor_warning(first, inputs), resolution_warning(first, inputs)]
        return [*first.doubts, *filter(None, [*doubts, scale_warning(first.name, samples, inputs)])]

    def _scenes(self, sensor: str) -> list[Scene]:
        if sensor not in self._opened:
            sources = list(find_sources([self._image], plain=sensor == "plain").values())
            self._opened[sensor] = open_sources(sources, Reading(sensor))
        return self._opened[sensor]
