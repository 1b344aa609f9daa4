"""The files and GPUs that a job needs, in any of its cells or trials."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from landtree.config.job import Job
from landtree.config.space import SearchRange
from landtree.errors import UserError
from landtree.registry.files import is_model_uri
from landtree.storage.paths import is_url, to_location
from landtree.taxonomy.files import built_in


def variations(job: Job, command: str) -> list[Job]:
    """The first cell, and that with each other value in turn. The whole product may be too large to walk."""
    axes: list[list[dict[str, Any]]] = []
    if job.grid and command == "grid":
        axes += [[changes or {} for changes in named.values()] for named in job.grid.variants.values()]
        axes += [[{key: value} for value in job.grid.axes[key]] for key in job.grid.listed]
    first = {key: value for values in axes for key, value in values[0].items()}
    changes = [
        {key: value for key, value in first.items() if key not in values[0]} | own for values in axes for own in values
    ]
    if job.tune and (command == "tune" or (command == "grid" and job.grid and job.grid.sweep)):
        ranges = {key: SearchRange.parse(key, given) for key, given in (job.tune.space or {}).items()}
        changes += [first | {key: value} for key, own in ranges.items() if own.kind == "choice" for value in own.values]
    found = [] if axes else [job]
    for own in changes:
        with suppress(UserError):  # The grid lists what is impossible.
            found.append(job.varied({key: value for key, value in own.items() if not _is_an_option(key)}))
    return found or [job]


def _is_an_option(key: str) -> bool:
    """These name no file, and may not suit the first cell's method."""
    return key.startswith(("model.method.", "model.decoder.")) and not key.endswith(".name")


def taxonomies(jobs: Iterable[Job]) -> list[str]:
    return local(job.taxonomy for job in jobs if not built_in(job.taxonomy))


def data_paths(jobs: Iterable[Job]) -> list[str]:
    return local(place for job in jobs for place in _places(job))


def _places(job: Job) -> Iterator[Any]:
    data = job.data
    yield from (*data.images, data.dem, job.model.backbone.pretrained)
    yield from (own for own in (job.model.source, data.objects.scores) if own and not is_model_uri(own))
    labels = [source.path for source in data.labels.sources] if data.labels else []
    splits = data.split.train, data.split.val, data.split.test
    for own in (*labels, *data.objects.layers.values(), data.clouds and data.clouds.path, *splits):
        yield from own if isinstance(own, list) else ()


def local(places: Iterable[Any]) -> list[str]:
    texts = (own for own in places if isinstance(own, str) and (not is_url(own) or own.startswith("file:")))
    return list(dict.fromkeys(str(to_location(text)) for text in texts))


def gpus(jobs: Iterable[Job]) -> list[tuple[str, str | None, int]]:
    return list(
        {(own.device, own.accelerator, own.min_workers or own.workers): None for own in (j.train for j in jobs)}
    )
