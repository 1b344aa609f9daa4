"""TorchGeo on the same tiles. Install it with the extra `bench`."""

import time

import torch
from torch.utils.data import DataLoader
from torchgeo.datasets import RasterDataset, stack_samples
from torchgeo.samplers import RandomGeoSampler

from benchmarks.tiles import CHIP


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


def loader(place: str, chips: int, batch: int, normalise: Normalise, workers: int) -> DataLoader:
    """Its workers stay, so their open files and GDAL's cache of decoded blocks do too."""
    dataset = Images(f"{place}/image.tif") & Labels(f"{place}/labels.tif")
    sampler = RandomGeoSampler(dataset, size=CHIP, length=chips)
    return DataLoader(
        dataset, batch, sampler=sampler, num_workers=workers, collate_fn=normalise, persistent_workers=workers > 0
    )


def rate(batches: DataLoader) -> float:
    started = time.perf_counter()
    return sum(len(batch["image"]) for batch in batches) / (time.perf_counter() - started)
