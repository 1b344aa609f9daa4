"""Two real DDP processes against one, without Ray."""

import torch
import torch.multiprocessing

from landtree.models import Backbone, register_backbone
from landtree.models.catalogue import BACKBONES
from tests.generated import load_job, loop_of, store_of


class Linear(Backbone):
    """Has no batch normalisation, which would see each worker's chips alone."""

    def __init__(self, bands, options):
        super().__init__(bands, options)
        self.channels, self.strides, self.layer = [8], [1], torch.nn.Conv2d(bands, 8, 1)

    def forward(self, images):
        return [self.layer(images)]


def fit(rank, workers, site, folder):
    register_backbone("linear")(Linear)
    if workers > 1:
        torch.set_num_threads(1)
        torch.distributed.init_process_group("gloo", f"file://{folder}/meet", rank=rank, world_size=workers)
    job = load_job(
        site, "model.backbone=linear", "train={epochs: 2, batch_size: 5, optimizer: sgd, lr: 0.1, precision: float32}"
    )
    job = job.override({"train.class_weights": "inverse", "train.augment.scale": [0.5, 1.5]})
    loop = loop_of(job, store_of(job, folder / f"store-{workers}-{rank}"), folder / f"run-{workers}")
    loop.fit()
    torch.save([loop.model.weights(), loop.history], folder / f"{workers}-{rank}.pt")


def test_two_workers_with_uneven_shares_train_as_one_does(site, tmp_path, monkeypatch):
    monkeypatch.setattr(BACKBONES, "_entries", dict(BACKBONES.entries()))
    torch.multiprocessing.spawn(fit, (2, site, tmp_path), nprocs=2)
    fit(0, 1, site, tmp_path)
    (alone, curve), (first, team_curve), (second, _) = (
        torch.load(tmp_path / f"{name}.pt") for name in ("1-0", "2-0", "2-1")
    )
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    torch.testing.assert_close(first, alone)
    assert abs(curve[-1]["train.loss"] - team_curve[-1]["train.loss"]) < 1e-5
