"""Steady samples a second of `landtree train`, against a bare loop and against TorchGeo. ResNet-18 with U-Net."""

import statistics
import time
from itertools import pairwise

import numpy as np
import torch

import landtree
from benchmarks.harness import Trial, median_ratio
from benchmarks.tiles import CLASSES, prepared, tile, tile_job
from landtree.chips.loading.collate import to_tensors
from landtree.distributed.machine import machine_cores
from landtree.models.device import autocast, compute_dtype
from landtree.models.model import Model
from landtree.training.build_model import build_metadata
from landtree.training.run_folder import RunFolder
from landtree.utils.memory import keep_freed_memory

_BATCH, _EPOCHS, _SIDE = 8, 3, 1792


def _job(trial: Trial, **settings: object) -> landtree.Job:
    return tile_job(tile(trial.size or _SIDE), train={"epochs": _EPOCHS, "batch_size": _BATCH}, **settings)


def _ours(job: landtree.Job, trial: Trial) -> float:
    """Of the steps after the first epoch, with waiting for data and augmentation, and without checkpoints."""
    landtree.train(job, workspace=trial.folder, fresh=True)
    history = RunFolder(next((trial.folder / "runs").glob("[!.]*"))).read("history")["epochs"]
    return statistics.harmonic_mean([record["train.chips_per_second"] for record in history[1:]])


def against_torch(trial: Trial) -> dict:
    job = _job(trial, model__method="flat")
    store, cpu = prepared(job, trial.folder), torch.device("cpu")
    model, dtype = Model(build_metadata(job, job.tree(), store)), compute_dtype("auto", cpu)
    images, _, nodes = to_tensors(store.read("train", np.arange(_BATCH)), model)
    images = images.contiguous(memory_format=torch.channels_last)
    labels = torch.tensor(model.taxonomy.classes_of_label[nodes, -1])
    network = torch.nn.Sequential(model.network.trunk, model.network.method.head).train()
    optimizer = torch.optim.AdamW(network.parameters(), fused=True)
    torch.set_num_threads(machine_cores())
    keep_freed_memory()

    def bare(steps: int = 12) -> float:
        started = time.perf_counter()
        for _ in range(steps):
            optimizer.zero_grad()
            with autocast(cpu, dtype):
                logits = network(images).movedim(1, -1).flatten(0, 2)
            torch.nn.functional.cross_entropy(logits.float(), labels.flatten(), ignore_index=-1).backward()
            optimizer.step()
        return steps * _BATCH / (time.perf_counter() - started)

    bare(2)
    return trial.rates("samples a second", lambda: _ours(job, trial), bare) | {"precision": str(dtype)}


def against_torchgeo(trial: Trial) -> dict:
    import lightning
    from torchgeo.trainers import SemanticSegmentationTask

    from benchmarks import peer

    job = _job(trial)
    inputs, dtype = prepared(job, trial.folder).manifest.inputs, compute_dtype("auto", torch.device("cpu"))
    torch.set_num_threads(machine_cores())

    class Clock(lightning.Callback):
        def __init__(self) -> None:
            self.ends: list[float] = []

        def on_train_batch_end(self, *_: object) -> None:
            self.ends.append(time.perf_counter())

    def theirs(precision: str) -> float:
        task = SemanticSegmentationTask("unet", "resnet18", in_channels=10, num_classes=CLASSES, ignore_index=-1)
        batches = peer.loader(
            str(tile(trial.size or _SIDE)), 8 * _BATCH, _BATCH, peer.Normalise(inputs.mean, inputs.std), 1
        )
        quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
        clock = Clock()
        lightning.Trainer(max_steps=7, precision=precision, callbacks=[clock], **quiet).fit(task, batches)
        return _BATCH / statistics.fmean(end - start for start, end in pairwise(clock.ends[1:]))

    same = "bf16-mixed" if dtype == torch.bfloat16 else "32-true"
    found = trial.turns(ours=lambda: _ours(job, trial), reference=lambda: theirs("32-true"), equal=lambda: theirs(same))
    ratios = {"ratio": median_ratio(found["ours"], found["reference"])}
    ratios["ratio_at_equal_precision"] = median_ratio(found["ours"], found["equal"])
    return ratios | found | {"unit": "samples a second", "precision": str(dtype)}
