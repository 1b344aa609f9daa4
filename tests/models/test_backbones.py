"""The networks that timm lacks, and the papers' networks at the papers' sizes."""

import pytest
import torch
import torchvision

from landtree import Taxonomy, UserError
from landtree.models import Targets
from landtree.models.backbones.lunet import bounding_boxes
from landtree.models.backbones.lwganet import along_diagonals
from landtree.models.backbones.temporal_swin import Block
from landtree.models.config import ModelConfig
from landtree.models.device import memory_format
from landtree.models.input_spec import InputSpec
from landtree.models.network import Network
from landtree.plugins.registry import BACKBONES


def network(backbone, layout, classes=3, method="flat", **more):
    tree = Taxonomy.from_paths([str(number)] for number in range(classes))
    return Network(ModelConfig(backbone=backbone, method=method, **more), tree, layout)


def count(*modules):
    return sum(own.numel() for module in modules for own in module.parameters())


@pytest.mark.parametrize(
    ("backbone", "layout", "classes", "published"),
    [
        ("lwganet_l0", InputSpec("scene", 3, 224), 45, 1_717_423),
        ("lwganet_l1", InputSpec("scene", 3, 224), 45, 5_906_975),
        ("lwganet_l2", InputSpec("scene", 3, 224), 45, 13_040_667),
        ("segnext_t", InputSpec("segmentation", 4, 640), 18, 4_229_634),
        ("segnext_s", InputSpec("segmentation", 4, 640), 18, 13_899_250),
        ("segnext_b", InputSpec("segmentation", 4, 640), 18, 27_568_882),
        ("mscan_l", InputSpec("segmentation", 4, 640), 18, 48_791_538),
        ("pixel-transformer", InputSpec("segmentation", 13 * 45, 9, 45), 9, 168_969),
        ("convlstm", InputSpec("segmentation", 120, 9, 12), 1, 170_752 + 65),
        ("temporal-swin", InputSpec("segmentation", 120, 9, 12), 1, 4_609_024 + 257),
        ("hsi-cnn", InputSpec("scene", 103, 3), 9, 40_400_595),
        ("hsi-cnn", InputSpec("scene", 204, 3), 16, 109_613_786),
    ],
)
def test_parameter_counts(backbone, layout, classes, published, monkeypatch):
    with torch.device("meta"), monkeypatch.context() as patch:
        patch.setattr(torch, "linspace", lambda *given: torch.zeros(given[-1], device="cpu"))
        assert count(network(backbone, layout, classes)) == published


@pytest.mark.parametrize(
    ("bands", "classes", "published"), [(103, 10, [36_615, 6_193_822]), (204, 17, [56_108, 6_194_025])]
)
def test_the_autoencoders_parameter_counts(bands, classes, published):
    net = network("spectral", InputSpec("multilabel", bands, 3), classes, "autoencoder")
    assert [count(net.trunk, net.method.decoder), count(net.method.classifier, net.method.head)] == published


def test_mobilenet_is_torchvisions_at_that_width():
    ours = network("mobilenetv2_250", InputSpec("scene", 3, 224), 45)
    with torch.device("meta"):
        assert count(ours) == count(torchvision.models.mobilenet_v2(width_mult=2.5, num_classes=45))


@pytest.mark.parametrize(
    "name", [name for name in BACKBONES.entries() if name[-2:] not in ("_s", "_b", "_l", "l1", "l2")]
)
@pytest.mark.parametrize("task", ["segmentation", "scene", "object"])
def test_each_of_ours_trains_on_odd_sizes_and_predicts_repeatably(name, task):
    side = 35 if name.startswith("lwganet") else 9
    layout = InputSpec(task, 44, side, 1 if task == "object" else 2)
    if task not in BACKBONES[name].tasks:
        with pytest.raises(UserError, match=f"'{name}' is for"):
            network(name, layout)
        return
    net, images = network(name, layout), torch.randn(2, 44, side, side)
    form = memory_format(net, images.device)
    net, images = net.to(memory_format=form), images.contiguous(memory_format=form)
    with torch.autocast("cpu", torch.bfloat16):
        loss = net(images, Targets(net.method.taxonomy, torch.randint(3, (2, side, side) if layout.dense else (2,))))
    loss.backward()
    assert all(own.grad is not None and own.grad.isfinite().all() for own in net.parameters())
    with torch.no_grad():
        torch.testing.assert_close(net.eval()(images)[0][1:], net(images[1:])[0], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("bands", "chip"), [(3, 896), (4, 640), (10, 512)])
@pytest.mark.parametrize(
    ("backbone", "decoder"),
    [
        ("resnet101", "deeplabv3plus"),
        ("convnext_tiny", "upernet"),
        ("swin_tiny_patch4_window7_224", "upernet"),
        ("deit3_small_patch16_224", "upernet"),
        ("efficientformerv2_s2", None),
    ],
)
def test_the_papers_networks_take_the_papers_chips(backbone, decoder, bands, chip):
    layout = InputSpec("segmentation", bands, chip) if decoder else InputSpec("scene", bands, 224)
    with torch.device("meta"):
        net = network(backbone, layout, decoder=decoder or "unet").eval()
        scores = net(torch.empty(1, bands, layout.chip, layout.chip))[0]
    assert scores.shape == ((1, 3, chip, chip) if decoder else (1, 3))


def test_lwganets_shifted_rows_run_along_a_diagonal():
    def below(values):
        return torch.nn.functional.pad(values, (0, 0, 0, 1))[:, :, 1:]

    values = torch.arange(1.0, 13).view(1, 1, 3, 4)
    assert along_diagonals(below, values)[0, 0].tolist() == [[0, 5, 6, 7], [0, 9, 10, 11], [0, 0, 0, 0]]


def test_a_shifted_window_joins_neighbours_and_all_dates_but_no_opposite_edges():
    features = torch.randn(1, 2, 4, 4, 8, requires_grad=True)
    block = Block(8, 2, steps=2, side=2, shifted=True, drop_path=0)

    def reach(row, column):
        (gradient,) = torch.autograd.grad(block(features)[0, 0, row, column].sum(), features)
        return (gradient[0, 1].abs().sum(-1) > 1e-20).nonzero().tolist()

    assert reach(1, 1) == [[1, 1], [1, 2], [2, 1], [2, 2]] and reach(0, 0) == [[0, 0]]


def test_lunets_region_is_the_masks_box():
    mask = torch.zeros(2, 8, 8, dtype=torch.bool)
    mask[0, 2:4, 4:8] = True
    assert bounding_boxes(mask).tolist() == [[[0.5, 0, 0.5], [0, 0.25, -0.25]], [[1, 0, 0], [0, 1, 0]]]
