"""Backbones with their decoders, workarounds for devices, and pretrained weights."""

import pytest
import safetensors.torch
import timm
import torch

from landtree import UserError
from landtree.models import Targets
from landtree.models.config import ModelConfig
from landtree.models.decoders.smp import DECODERS
from landtree.models.device import guard_narrow_maps, memory_format
from landtree.models.input_spec import InputSpec
from landtree.models.network import Network
from landtree.models.pretrained import match_filters, pretrained_weights
from landtree.utils import progress

TINY = {
    "resnet": "test_resnet",
    "convnext": "test_convnext",
    "swin": {"name": "swin_tiny_patch4_window7_224", "arguments": {"embed_dim": 24, "depths": [1, 1, 1, 1]}},
    "deit3": {"name": "deit3_small_patch16_224", "arguments": {"embed_dim": 24, "depth": 4}},
}


def network(tree, backbone, bands=5, chip=40, dense=True, decoder="unet"):
    architecture = ModelConfig(backbone=backbone, decoder={"name": decoder, "width": 32 if decoder != "unet" else 2})
    return Network(architecture, tree, InputSpec("segmentation" if dense else "scene", bands, chip))


def load_pretrained(net, bands):
    with progress.collected_warnings() as warnings:
        assert not net.load_state_dict(pretrained_weights(net, bands), strict=False).unexpected_keys
    return warnings


@pytest.mark.long
@pytest.mark.parametrize("decoder", DECODERS)
@pytest.mark.parametrize("backbone", TINY.values(), ids=TINY)
def test_every_decoder_over_every_kind_of_backbone(tree, backbone, decoder):
    net = network(tree, backbone, decoder=decoder).to(memory_format=torch.channels_last)
    images = torch.randn(2, 5, 40, 40, requires_grad=True)
    net(images, Targets(tree, torch.randint(-1, len(tree.nodes), (2, 40, 40)))).backward()
    assert images.grad.isfinite().all() and images.grad.any()
    assert [level.shape for level in net.eval()(images[:1])] == [(1, size, 40, 40) for size in tree.sizes]


@pytest.mark.parametrize("bands", [1, 13])
@pytest.mark.parametrize("backbone", [*TINY.values(), "mobilenetv3_small_050", "pixel"], ids=str)
def test_scene_networks_in_bfloat16(tree, backbone, bands):
    with torch.autocast("cpu", torch.bfloat16):
        scores = network(tree, backbone, bands, 32, dense=False).eval()(torch.randn(2, bands, 32, 32))
    assert [(level.shape, level.dtype) for level in scores] == [((2, size), torch.float32) for size in tree.sizes]


def test_channels_last_is_avoided_where_it_corrupts_gradients(tree):
    cpu = torch.device("cpu")
    assert memory_format(network(tree, "fastvit_t8", dense=False), cpu) == torch.contiguous_format
    assert memory_format(network(tree, "resnet10t", dense=False), cpu) == torch.channels_last


@pytest.mark.parametrize(("kernel", "stride", "side"), [(1, 2, 1), (3, 2, 1), (7, 4, 3)])
@pytest.mark.parametrize("groups", [1, 16])
def test_a_map_narrower_than_the_stride_gets_right_gradients_in_bfloat16(kernel, stride, side, groups):
    layer = torch.nn.Conv2d(16, 16, kernel, stride, kernel // 2, groups=groups).to(memory_format=torch.channels_last)
    values = torch.randn(4, 16, side, side)
    (expected,) = torch.autograd.grad(layer(values).sum(), layer.weight)
    guard_narrow_maps(layer)
    with torch.autocast("cpu", torch.bfloat16):
        (gradient,) = torch.autograd.grad(layer(values).sum(), layer.weight)
    torch.testing.assert_close(gradient, expected, atol=0.05, rtol=0.02)


def weights_file(folder, name, bands=3, **arguments):
    source = timm.create_model(name, in_chans=bands, **arguments)
    safetensors.torch.save_file(source.state_dict(), folder / "weights.safetensors")
    return source, str(folder / "weights.safetensors")


@pytest.mark.long
@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("bands", [["B02", "B03", "B04"], ["B02", "B03", "B04", "B08"]])
def test_the_red_filter_meets_the_red_band(tmp_path, tree, bands, dense):
    source, file = weights_file(tmp_path, "resnet18")
    net = network(tree, {"name": "resnet18", "pretrained": file}, len(bands), dense=dense)
    assert load_pretrained(net, bands) == []
    loaded = net.backbone.model
    assert torch.equal(loaded.conv1.weight[:, :3], source.conv1.weight.flip(1))
    assert not loaded.conv1.weight[:, 3:].any()
    assert torch.equal(loaded.layer4[1].conv2.weight, source.layer4[1].conv2.weight)


def test_multispectral_weights_and_a_transformer_at_another_size(tmp_path, tree):
    deit = TINY["deit3"]
    source, file = weights_file(tmp_path, deit["name"], bands=4, **deit["arguments"])
    net = network(tree, deit | {"pretrained": file, "pretrained_bands": ["B02", "B03", "B04", "B08"]}, bands=3)
    load_pretrained(net, ["nir", "B11", "red"])
    filters, loaded = source.patch_embed.proj.weight, net.backbone.model.model.patch_embed.proj.weight
    torch.testing.assert_close(loaded, torch.stack([filters[:, 3], filters[:, :2].sum(1), filters[:, 2]], 1))


def test_weights_from_the_hubs_cache(tmp_path, tree, monkeypatch):
    repository = tmp_path / "models--timm--test_resnet.r160_in1k"
    snapshot = repository / "snapshots" / ("0" * 40)
    snapshot.mkdir(parents=True)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text("0" * 40)
    source, _ = weights_file(snapshot, "test_resnet")
    (snapshot / "weights.safetensors").rename(snapshot / "model.safetensors")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    net = network(tree, {"name": "test_resnet", "pretrained": True}, bands=3)
    assert "taken to be those, in order" in load_pretrained(net, ["band1", "band2", "band3"])[0]
    assert torch.equal(net.backbone.model.conv1[0].weight, source.conv1[0].weight)
    with pytest.raises(UserError, match="give a file in model.backbone.pretrained"):
        load_pretrained(network(tree, {"name": "resnet10t", "pretrained": True}), ["red"] * 5)


def test_another_backbones_weights_are_refused(tmp_path, tree):
    _, file = weights_file(tmp_path, "test_convnext")
    with pytest.raises(UserError, match="not those of 'test_resnet'"):
        load_pretrained(network(tree, {"name": "test_resnet", "pretrained": file}, bands=3), ["red", "green", "blue"])


def test_unmatched_bands_share_the_unused_filters_and_dates_divide_theirs():
    filters = torch.tensor([[2.0, 30.0, 60.0]])
    assert match_filters(filters, [0, None, 0, None, None]).tolist() == [[1, 30, 1, 30, 30]]
