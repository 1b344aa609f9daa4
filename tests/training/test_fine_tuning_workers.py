"""A fine-tuned model is the same on one worker and on two, with a frozen backbone and with a slower one."""

import pytest
import torch
import torch.multiprocessing

from tests.generated import TAXONOMY, load_job, store_of, trainer_of, write_site

PARENT = ["model.backbone=test_resnet", "model.decoder={name: light, width: 8}", "model.method=flat"]
# SGD, since Adam magnifies the rounding of gradients that are near zero.
CHILD = ["taxonomy=changed.csv", "model={from: parent}", "train={epochs: 1, batch_size: 8, optimizer: sgd, lr: 0.05}"]
CASES = {"frozen": "model.backbone.freeze=true", "slower": "train.backbone_lr=1e-4"}


def fine_tune(rank, workers, site):
    if workers > 1:
        torch.set_num_threads(1)
        torch.distributed.init_process_group("gloo", f"file://{site}/meet", rank=rank, world_size=workers)
    for name, change in CASES.items():
        job = load_job(site, *CHILD, "train.precision=float32", "data.chip=32", change)
        trainer = trainer_of(job, store_of(job, site / f"stores-{workers}-{rank}"), site / f"{name}-{workers}")
        trainer.fit()
        torch.save(trainer.model.weights(), site / f"{name}-{workers}-{rank}.pt")


@pytest.mark.long
def test_two_workers_fine_tune_as_one_does(tmp_path):
    site = write_site(tmp_path, 128, 160)
    (site / "changed.csv").write_text(TAXONOMY.replace("broadleaf", "oak"))
    job = load_job(site, *PARENT)
    parent = trainer_of(job, store_of(job, site / "stores"), site / "run").model
    parent.save(site / "parent")

    torch.multiprocessing.spawn(fine_tune, (2, site), nprocs=2)
    fine_tune(0, 1, site)

    for name in CASES:
        alone = torch.load(site / f"{name}-1-0.pt")
        assert not torch.equal(alone["method.head.bias"][1:], parent.weights()["method.head.bias"][1:])
        torch.testing.assert_close(torch.load(site / f"{name}-2-1.pt"), alone, atol=1e-4, rtol=1e-3)
