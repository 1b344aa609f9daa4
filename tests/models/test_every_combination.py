"""Every method, a plug-in's too, on every task and every kind of backbone. The trees take turns."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
import torch

from landtree import UserError
from landtree.models.model import Model
from landtree.plugins.loader import load_plugin
from landtree.plugins.registry import METHODS
from landtree.tasks import TASK_NAMES
from landtree.taxonomy import UNLABELLED
from tests.models import tiny

pytestmark = pytest.mark.long

load_plugin(Path(__file__).with_name("plugin.py"))

BACKBONES = {
    "convolutional": {"name": "test_resnet", "arguments": {"channels": [16] * 4, "stem_width": 8}},
    "transformer": {"name": "deit3_small_patch16_224", "arguments": {"embed_dim": 24, "depth": 3, "patch_size": 8}},
    "pixel": {"name": "pixel", "width": 16, "layers": 1},
    "series": {"name": "convlstm", "width": 16, "kernel": 1},
    "plug-in": {"name": "two-convolutions"},
}
CASES = [
    (method, task, kind, list(tiny.TREES)[(row + column + number) % len(tiny.TREES)])
    for (row, method), (column, task) in product(enumerate(sorted(METHODS.entries())), enumerate(TASK_NAMES))
    for number, kind in enumerate(BACKBONES)
]


def refused_name(method, task, kind, tree):
    if task not in METHODS[method].tasks:
        return method
    if kind == "series" and task == "object":
        return "convlstm"
    if method in ("autoencoder", "tbae") and kind in ("convolutional", "transformer"):
        return method
    if method == "hierunet" and tree == "1 level":
        return method
    return None


def build_model(method, task, kind, tree):
    parts = {"backbone": BACKBONES[kind], "decoder": {"name": "segformer", "width": 16}}
    if method == "translu":
        source = Model(tiny.make_metadata(parts | {"method": "bhccm"}, tree=tree))
        return tiny.transfer_from(source, tree, task=task, cdsa=tree != "1 level", pseudo_labels=False, heads=2)
    return Model(tiny.make_metadata(parts | {"method": {"name": method, **tiny.SMALL.get(method, {})}}, task, tree))


def accuracy(model, images, labels):
    classes = model.decide(model.score(images)).classes
    if model.metadata.multilabel:
        return np.equal(classes.T, labels.numpy()[:, model.taxonomy.leaves]).all(1).mean()
    return (np.take(model.taxonomy.leaves, classes[-1]) == labels.numpy()).mean()


@pytest.fixture(scope="module", autouse=True)
def _process_group():
    torch.distributed.init_process_group("gloo", store=torch.distributed.HashStore(), rank=0, world_size=1)
    yield
    torch.distributed.destroy_process_group()


@pytest.mark.parametrize(("method", "task", "kind", "tree"), CASES)
def test_it_learns_and_is_saved_or_is_refused_by_name(method, task, kind, tree, tmp_path, monkeypatch):
    torch.manual_seed(0)
    name = refused_name(method, task, kind, tree)
    if name:
        with pytest.raises(UserError, match=f"'{name}'"):
            build_model(method, task, kind, tree)
        return
    model = build_model(method, task, kind, tree)
    images, labels = tiny.small_set(model)
    train_step = tiny.build_train_step(model)
    monkeypatch.setattr(train_step, "wrapped_network", torch.nn.parallel.DistributedDataParallel(model.network))
    for _ in range(30):
        for _ in range(5):
            tiny.step(train_step, images, labels)
        if accuracy(model, images, labels) > 0.9:
            break
    assert accuracy(model, images, labels) > 0.9
    trained = {name: weight for name, weight in model.network.named_parameters() if weight.requires_grad}
    assert [name for name, weight in trained.items() if weight.grad is None] == []

    model.save(tmp_path)
    np.testing.assert_equal(Model.load(tmp_path).predict(images[:3].numpy()), model.predict(images[:3].numpy()))

    coarse = tiny.multilabel_targets(model.taxonomy, labels[:, :1] * 0) if task == "multilabel" else labels * 0
    train_step = tiny.build_train_step(model, precision="bfloat16")
    for batch_labels in (labels, coarse, torch.full_like(labels, UNLABELLED)):
        assert tiny.step(train_step, images, batch_labels).isfinite()
        assert all(weight.grad.isfinite().all() for weight in trained.values())
