"""TorchGeo on the same tiles. Install it with the extra `bench`."""

import time
from functools import partial

import torch
from rasterio.env import set_gdal_config
from torch.utils.data import DataLoader
from torchgeo.datasets import GeoDataset, RasterDataset, stack_samples
from torchgeo.samplers import GridGeoSampler, RandomGeoSampler

from benchmarks.tiles import CHIP

_CACHE_BYTES = 2**32


class Images(RasterDataset):
    filename_glob = "image.tif"


class Labels(RasterDataset):
    filename_glob = "labels.tif"
    is_image = False


class Normalise:
    def __init__(self, mean: list[float], std: list[float]) -> None:
        self.mean, self.std = torch.tensor([mean, std])[..., None, None] * 10_000

    def __call__(self, samples: list[dict]) -> dict:
        batch = stack_samples([{name: sample[name] for name in ("image", "mask")} for sample in samples])
        return {"image": batch["image"].sub_(self.mean + 1000).div_(self.std), "mask": batch["mask"].squeeze(1) - 1}


def _start(dataset: GeoDataset, warm: bool, _: int) -> None:
    set_gdal_config("GDAL_CACHEMAX", _CACHE_BYTES)
    for index in GridGeoSampler(dataset, size=4 * CHIP) if warm else ():
        dataset[index]


def loader(place: str, chips: int, batch: int, normalise: Normalise, workers: int, warm: bool = False) -> DataLoader:
    """Its workers stay, and each has room in GDAL's cache for the whole decoded tile. If `warm`, they fill it first."""
    dataset = Images(f"{place}/image.tif") & Labels(f"{place}/labels.tif")
    return DataLoader(
        dataset,
        batch,
        sampler=RandomGeoSampler(dataset, size=CHIP, length=chips),
        num_workers=workers,
        collate_fn=normalise,
        persistent_workers=True,
        worker_init_fn=partial(_start, dataset, warm),
    )


def rate(batches: DataLoader) -> float:
    started = time.perf_counter()
    return sum(len(batch["image"]) for batch in batches) / (time.perf_counter() - started)
