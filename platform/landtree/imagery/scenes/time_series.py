"""Dates of one place as one scene, with the steps in time stacked as channels."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import NamedTuple

import numpy as np

from landtree.bands import channel_name
from landtree.errors import UserError, format_list
from landtree.imagery.geo.grid import Window
from landtree.imagery.scenes.base import Scene
from landtree.imagery.scenes.dates import day_in
from landtree.imagery.scenes.raster import MOST_BANDS, RasterScene


class Acquisition(NamedTuple):
    scene: Scene
    positions: Sequence[int]


@dataclass(frozen=True, kw_only=True)
class TimeSeries(Scene):
    """Each step is the median of its acquisitions' clear pixels (SAHC, section IV-D).

    A pixel without one is interpolated in time between the nearest steps that have one, or takes the nearest
    at either end. A pixel that is never clear has no data.
    """

    steps: Sequence[Sequence[Acquisition]]
    labels: tuple[str, ...]
    times: tuple[int, ...]

    @property
    def acquisitions(self) -> list[Acquisition]:
        return [acquisition for step in self.steps for acquisition in step]

    def read_source(self, positions: Sequence[int], window: Window) -> tuple[np.ndarray, np.ndarray]:
        values = np.full((len(self.steps), len(self.bands) // len(self.steps), *window.shape), np.nan, dtype=np.float32)
        for composite, step in zip(values, self.steps, strict=True):
            if step:
                composite[:] = clear_median(np.stack([own.scene.read_physical(own.positions, window) for own in step]))
        fill_gaps(values, self.times)
        channels = values.reshape(-1, *window.shape)
        chosen = channels if list(positions) == list(range(len(channels))) else channels[list(positions)]
        return chosen, ~np.isnan(chosen)


def clear_median(stack: np.ndarray) -> np.ndarray:
    """(dates, bands, H, W) to (bands, H, W). A date counts at a pixel only if all its bands have data."""
    clear = ~np.isnan(stack).any(1, keepdims=True)
    ordered = np.sort(np.where(clear, stack, np.nan), axis=0)  # NaN sorts last; this is far faster than nanmedian.
    count = clear.sum(0, keepdims=True)
    lower, upper = (np.take_along_axis(ordered, middle, 0)[0] for middle in ((count - 1) // 2, count // 2))
    return (lower + upper) / 2


def fill_gaps(values: np.ndarray, times: Sequence[int]) -> None:
    """Fills (steps, bands, H, W) in place."""
    known = ~np.isnan(values[:, 0])
    numbers = np.arange(len(values), dtype=np.int16)[:, None, None]
    before = np.maximum.accumulate(np.where(known, numbers, -1))
    after = np.minimum.accumulate(np.where(known, numbers, len(values))[::-1])[::-1]
    at, ever = np.asarray(times, dtype=np.float32), known.any(0)
    for step in range(len(values)):
        rows, columns = np.nonzero(~known[step] & ever)
        first, last = before[step, rows, columns], after[step, rows, columns]
        first, last = np.where(first < 0, last, first), np.where(last == len(values), first, last)
        share = ((at[step] - at[first]) / np.maximum(at[last] - at[first], 1))[:, None]
        start, end = values[first, :, rows, columns], values[last, :, rows, columns]
        values[step][:, rows, columns] = (start + (end - start) * share).T


def split_by_date(scene: Scene) -> list[Scene]:
    """A file whose bands are named by dates, such as an NDVI stack, is that many one-band scenes."""
    days = [day_in(band) for band in scene.bands]
    if not isinstance(scene, RasterScene) or not all(days):
        return [scene]
    return [
        replace(
            scene,
            bands=("value",),
            indexes=(scene.indexes[position],),
            scale=(scene.scale[position],),
            offset=(scene.offset[position],),
            day=day,
            pass_of_day=days[:position].count(day),
        )
        for position, day in enumerate(days)
    ]


def build_series(
    acquisitions: Sequence[Acquisition], bands: Sequence[str], mode: str, like: Sequence[str] | None = None
) -> list[TimeSeries]:
    """A series per grid, all with the same number of steps: those of `like`, or else of the longest."""
    places: list[list[Acquisition]] = []
    by_corner: dict[tuple[int, ...], list[list[Acquisition]]] = {}
    for own in acquisitions:
        scene, grid = own.scene, own.scene.grid
        if scene.day is None:
            raise UserError(f"data.time needs the date of {scene.path}. Put it in the name, as in 2023-08-15.")
        near = by_corner.setdefault((grid.height, grid.width, round(grid.transform.c), round(grid.transform.f)), [])
        place = next((place for place in near if _same_place(scene, place[0].scene)), None)
        if place is None:
            places.append(place := [])
            near.append(place)
        place.append(own)
    for place in places:
        place.sort(key=_day)
    if mode == "monthly":
        longest = max(places, key=lambda place: _month(place[-1]) - _month(place[0]))
        first = _month(longest[0]) if like is None else int(like[0][5:7]) - 1
        count = _month(longest[-1]) - first + 1 if like is None else len(like)
        series = [_monthly(place, bands, first % 12, count) for place in places]
    else:
        series = [_by_acquisition(place, bands) for place in places]
    expected = len(like) if like else Counter(len(own.steps) for own in series).most_common(1)[0][0]
    for odd in series:
        if len(odd.steps) != expected:
            raise UserError(
                f"The series {odd.name} has {len(odd.steps)} dates ({format_list(odd.labels, 4)}), and "
                f"{'the model takes' if like else 'others have'} {expected}. The dates of a place must lie on one "
                "grid. For places with different dates, train with data.time: monthly."
            )
    return series


def _same_place(scene: Scene, other: Scene) -> bool:
    if scene.grid.is_georeferenced:
        return scene.grid.shift_in(other.grid) == (0, 0)
    return not other.grid.is_georeferenced and scene.path.parent == other.path.parent


def _day(acquisition: Acquisition) -> date:
    return acquisition.scene.day or date.min


def _month(acquisition: Acquisition) -> int:
    return _day(acquisition).year * 12 + _day(acquisition).month - 1


def _monthly(place: Sequence[Acquisition], bands: Sequence[str], calendar_month: int, count: int) -> TimeSeries:
    """Steps start at the same month of the year everywhere, in the year that holds most acquisitions."""
    months = [_month(own) for own in place]
    starts = [start for start in range(months[0] - count + 1, months[-1] + 1) if start % 12 == calendar_month]
    first = max(starts, key=lambda start: sum(start <= month < start + count for month in months), default=None)
    if first is None:
        raise UserError(f"No date of {place[0].scene.name} falls in the months that the series needs.")
    span = range(first, first + count)
    steps = [[own for own in place if _month(own) == month] for month in span]
    labels = [f"{month // 12}-{month % 12 + 1:02d}" for month in span]
    series = _series(steps, labels, list(span), bands)
    doubts = []
    if empty := [label for label, step in zip(labels, steps, strict=True) if not step]:
        doubts.append(f"{series.name} has no image of {format_list(empty)}; neighbouring months fill in.")
    if outside := len(place) - len(series.acquisitions):
        doubts.append(f"{outside} images of {series.name} lie outside {labels[0]} to {labels[-1]} and are not used.")
    return replace(series, warnings=(*series.warnings, *doubts))


def _by_acquisition(place: Sequence[Acquisition], bands: Sequence[str]) -> TimeSeries:
    """Products of one day, such as the two halves of a split datatake, are one step."""
    steps: dict[tuple[date, int], list[Acquisition]] = {}
    for own in place:
        steps.setdefault((_day(own), own.scene.pass_of_day), []).append(own)
    return _series(list(steps.values()), [str(day) for day, _ in steps], [day.toordinal() for day, _ in steps], bands)


def _series(steps: list[list[Acquisition]], labels: list[str], times: list[int], bands: Sequence[str]) -> TimeSeries:
    members = [own.scene for step in steps for own in step]
    first, channels = members[0], tuple(channel_name(band, step + 1) for step in range(len(steps)) for band in bands)
    if len(channels) > MOST_BANDS:
        raise UserError(f"{len(steps)} steps of {len(bands)} bands are more than {MOST_BANDS} channels.")
    return TimeSeries(
        path=first.path,
        name=first.name,
        grid=first.grid,
        bands=channels,
        named=True,
        dtype="float32",
        scale=(1.0,) * len(channels),
        offset=(0.0,) * len(channels),
        nodata=None,
        block=first.block,
        gaps=any(member.may_have_gaps for member in members),
        warnings=tuple(dict.fromkeys(doubt for member in members for doubt in member.warnings)),
        sensor=first.sensor,
        steps=steps,
        labels=tuple(labels),
        times=tuple(time - times[0] for time in times),
    )
