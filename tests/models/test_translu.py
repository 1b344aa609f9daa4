import copy
import json

import numpy as np
import pytest
import torch

from landtree import Taxonomy, UserError
from landtree.models import Outputs, Targets
from landtree.models.methods.translu.interaction import DeformableAttention
from landtree.models.model import Model
from tests.models import tiny

RGB = ["red", "green", "blue"]
SOURCE = Taxonomy.from_paths([["green", "field"], ["green", "wood"], ["water"]])
TARGET = Taxonomy.from_paths([["other"], ["green", "field", "rice"], ["green", "field", "corn"]])
BACKBONES = {
    "convnext": ({"name": "convnext_atto", "arguments": {"dims": [8] * 4, "depths": [3, 3, 27, 3]}}, 12),
    "vit": ({"name": "deit3_small_patch16_224", "arguments": {"embed_dim": 24, "depth": 4}}, 4),
    "mscan": ({"name": "mscan_b", "widths": [8] * 4}, 7),
    "swin": ({"name": "swin_tiny_patch4_window7_224", "arguments": {"embed_dim": 24, "depths": [1] * 4}}, 4),
    "resnet": ({"name": "test_resnet"}, 5),
    "efficientnet": ({"name": "test_efficientnet"}, 5),
    "lwganet": ({"name": "lwganet_l0", "widths": [8, 16, 32, 64], "depths": [1] * 4}, 4),
    "pixel": ({"name": "pixel"}, 1),
}


def source_of(backbone="pixel", chip=32, **model):
    parts = {"backbone": backbone, "decoder": {"name": "hamburger", "width": 8}, "method": "bhccm"}
    return Model(tiny.make_metadata(parts | model, tree=SOURCE, bands=RGB, chip=chip))


@pytest.mark.long
@pytest.mark.parametrize(("backbone", "units"), BACKBONES.values(), ids=BACKBONES)
def test_it_starts_as_the_source_and_the_frozen_branch_never_changes(backbone, units):
    source = source_of(backbone)
    source.network.train()(torch.randn(4, 3, 32, 32) + 1)
    model = tiny.transfer_from(source, TARGET, RGB, chip=32)
    method = model.network.eval().method
    images, labels = tiny.small_set(model)
    expected = source.network.eval().backbone(images)
    torch.testing.assert_close(method.encode(model.network.trunk, images).trained, expected, atol=1e-5, rtol=1e-5)
    assert len(method.units) == units

    train_step = tiny.build_train_step(model, weight_decay=0.1, average=0.9)
    for _ in range(2):
        tiny.step(train_step, images, labels)
    with train_step.ema.applied():
        torch.testing.assert_close(method.frozen.state_dict(), source.network.state_dict(), rtol=0, atol=0)
    assert all(interaction.attention_gate.any() for interaction in method.units)
    assert method.units[0].attention.values.weight.grad.any()


def test_a_series_in_another_band_order_starts_from_the_mean_of_its_dates():
    source = source_of()
    bands = [f"{band}@{step}" for step in (1, 2) for band in ("B02", "B03", "B04", "B08")]
    network = tiny.transfer_from(source, TARGET, bands).network.eval()
    images = torch.randn(2, 8, 8, 8)
    expected = source.network.eval().backbone((images[:, [2, 1, 0]] + images[:, [6, 5, 4]]) / 2)
    torch.testing.assert_close(network.method.encode(network.trunk, images).trained, expected)
    with pytest.raises(UserError, match="needs the bands red"):
        tiny.transfer_from(source, TARGET, ["green", "blue"])


def test_a_transformer_moves_to_another_chip_size():
    model = tiny.transfer_from(source_of(BACKBONES["vit"][0], chip=64), TARGET, RGB, chip=32)
    assert model.predict(np.zeros((3, 32, 32)))["level3"].shape == (32, 32)


def test_soft_masks_and_pseudo_labels_follow_equations_9_to_15():
    source = source_of()
    model = tiny.transfer_from(source, TARGET, RGB, cdks=False, fusion="none", path_loss=False, level_weights=[0, 1, 0])
    network = model.network.train()
    images = 30 * torch.randn(2, 3, 4, 4)
    field, wood, _ = source.score(images)[-1].exp().unbind(1)
    outputs = network.method.run(network.trunk, images)
    plain = network.method(network.trunk(images)).logits
    masks = [torch.stack([1 - shared, shared], 1) for shared in (field + wood, field)]
    torch.testing.assert_close(outputs.logits, [plain[0] * masks[0], plain[1] * masks[1], plain[2]])
    loss = network.method.loss(outputs, Targets(TARGET, torch.full((2, 4, 4), -1)))
    torch.testing.assert_close(loss, torch.nn.functional.cross_entropy(outputs.logits[1], (field > 0.5).long()))
    assert network.method.loss(Outputs(outputs.logits), Targets(TARGET, torch.full((2, 4, 4), -1))) == 0


def test_the_hooks_give_the_source_and_the_joined_taxonomy():
    source = source_of()
    method = tiny.transfer_from(source, TARGET, RGB[::-1]).network.method
    images = torch.randn(2, 3, 4, 4)

    torch.testing.assert_close(method.source_scores(images.flip(1)), source.network.eval()(images))
    assert (
        method.get_source_network().method.taxonomy.sizes == SOURCE.sizes
        and source.network.method.get_source_network() is None
    )
    joined, table = method.expanded_taxonomy()
    names = [[joined.nodes[node].name for node in row] for row in table[:-1, :-1]]
    assert names == [["field", "rice", "corn"], ["wood"] * 3, ["water"] * 3]


def test_both_parts_can_be_switched_off():
    network = tiny.transfer_from(source_of(), TARGET, RGB, cdks=False, cdsa=False).network.eval()
    images = torch.randn(2, 3, 4, 4)
    torch.testing.assert_close(network(images), network.method.scores(network.method(network.trunk(images))))
    assert not network.method.units


def test_deformable_attention_reads_where_it_points():
    attention = DeformableAttention(2, 1, 1)
    context = torch.randn(1, 3, 4, 2)
    read = attention(torch.zeros(1, 3, 4, 2), context)
    torch.testing.assert_close(read[:, :, :-1], attention.leave(attention.values(context))[:, :, 1:], atol=1e-5, rtol=0)


def train_briefly(model):
    train_step = tiny.build_train_step(model)
    examples = tiny.small_set(model)
    for _ in range(20):
        tiny.step(train_step, *examples)
    return model


def test_the_saved_model_stands_alone_and_expands_the_sources_map(tmp_path):
    torch.manual_seed(1)
    source = source_of(chip=8)
    image = 2 * np.random.default_rng(0).normal(size=(3, 20, 30))
    target = tiny.transfer_from(train_briefly(source), TARGET, RGB, pseudo_labels=False)
    train_briefly(target).save(tmp_path)
    recorded = json.loads((tmp_path / "model.json").read_text())["source"]
    assert (recorded["uri"], recorded["checksum"]) == ("models:/source/1", source.checksum())
    model = copy.deepcopy(Model.load(tmp_path).asking(expanded=True))
    prediction = model.predict(image)
    legend = model.further_legends["expanded"]

    def names(legend, codes):
        name_by_code = {code: node.name for code, node in zip(legend.codes, legend.taxonomy.nodes, strict=True)}
        return np.vectorize(name_by_code.get)(codes)

    before = names(source.legend, source.predict(image)["level2"])
    crops = names(model.legend, prediction["level3"])
    expected = np.where((before == "field") & (crops != "other"), crops, before)
    np.testing.assert_array_equal(names(legend, prediction["expanded"]), expected)
    assert {"wood", "field"} < set(expected.ravel()) and {"rice", "corn"} & set(expected.ravel())


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: tiny.transfer_from(source_of(), "3 levels", RGB), "no coarse class that the source shares"),
        (lambda: tiny.transfer_from(source_of(), TARGET, RGB, shared={"field": "feild"}), "Did you mean 'field'"),
        (lambda: tiny.transfer_from(source_of(method="hierunet"), TARGET, RGB), "'hierunet' wraps its network"),
        (lambda: source_of().asking(expanded=True), "Only a model of the method 'translu'"),
        (lambda: source_of(method="translu"), "model.method.source"),
    ],
)
def test_mistakes(make, cause):
    with pytest.raises(UserError, match=cause):
        make()
