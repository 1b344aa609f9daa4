"""The equations of the baselines, SAHC and BHCCM against golden values, and what every head must do."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch

from landtree import Taxonomy
from landtree.evaluation.metrics import ConfusionCounts
from landtree.models import Method, Outputs, Targets, decode
from landtree.plugins.registry import METHODS
from tests.generated import BUILT_IN

GOLDEN = json.loads((Path(__file__).parent / "golden.json").read_text())
TREE = Taxonomy.from_paths([[str(index) for index in path] for path in GOLDEN["paths"]])
LOGITS = [torch.tensor(level, dtype=torch.float64) for level in GOLDEN["logits"]]
LABELS = torch.tensor([TREE.leaves[leaf] for leaf in GOLDEN["leaf_labels"]])
TREES = {
    "one level": ["a", "b", "c"],
    "one root": ["ab", "ac"],
    "ragged": ["abc", "abd", "aec", "f"],
    "five levels": ["abcde", "abcdf", "abghi", "jklmn", "jo"],
}


def method(name, tree=TREE, features=8, **options):
    method_class = METHODS[name]
    return method_class(features, tree, method_class.Options.model_validate(options))


def golden_sahc(**options):
    sahc = method("sahc", level_weights=GOLDEN["sahc"]["level_weights"], **options).double()
    for pair, values in GOLDEN["sahc"]["log_joint_coarse_by_fine"].items():
        sahc.log_joints[pair].data = torch.tensor(values, dtype=torch.float64)
    return sahc


def loss_of(head, logits=LOGITS):
    return head.loss(Outputs(logits), Targets(TREE, LABELS)).item()


def near(value):
    return pytest.approx(value, abs=1e-6)


def test_cross_entropies_match_golden():
    expected = GOLDEN["cross_entropy_per_level"]
    assert [loss_of(method("multihead", level_weights=one.tolist())) for one in np.eye(3)] == near(expected)
    assert loss_of(method("flat"), LOGITS[-1:]) == near(expected[-1])


def test_sahc_matches_golden():
    golden = GOLDEN["sahc"]
    for scores, expected in zip(golden_sahc().scores(Outputs(LOGITS)), golden["consensus_probabilities"], strict=True):
        np.testing.assert_allclose(scores.exp().detach(), expected, atol=1e-6)
    assert loss_of(golden_sahc(consensus_weight=2)) == near(golden["total_eq18"])
    assert loss_of(golden_sahc()) - loss_of(golden_sahc(consensus_weight=0)) == near(golden["consensus_loss_eq17"])


@pytest.mark.parametrize(("epoch", "ramp"), [(0, 0), (5, 0), (7.5, 0.25), (15, 1), (40, 1)])
def test_sahc_journal_objective_from_the_golden_parts(epoch, ramp):
    golden = GOLDEN["sahc"]
    sahc = golden_sahc(variant="journal", consensus_weight=2)
    sahc.epoch = epoch
    truth = np.array(GOLDEN["paths"])[GOLDEN["leaf_labels"]].T
    consensus_losses = [
        -np.log(np.array(level)[range(6), true]).mean()
        for level, true in zip(golden["consensus_probabilities"], truth, strict=True)
    ]
    penalty = np.dot(golden["level_weights"], consensus_losses) + golden["consensus_loss_eq17"] / 3
    direct = np.dot(golden["level_weights"], GOLDEN["cross_entropy_per_level"])
    assert loss_of(sahc) == near(direct + 2 * ramp * penalty)


def test_sahc_temperatures_soften_the_consensus_within_bounds():
    sahc = golden_sahc(temperatures=True)
    sahc.log_temperatures.data[:] = math.log(1000)
    torch.testing.assert_close(sahc.scores(Outputs(LOGITS)), golden_sahc().scores(Outputs([x / 10 for x in LOGITS])))


def test_sahc_starts_and_ablations():
    under = torch.tensor([[1, 1, 0, 0], [0, 0, 1, 1]]).bool()
    torch.testing.assert_close(method("sahc").log_joints["1-2"], torch.where(under, 0.5, -5.0), atol=0.06, rtol=0)
    assert method("sahc", init="uniform").log_joints["1-2"].abs().max() < 0.06
    fixed = method("sahc", init="indicator", frozen=True).log_joints["1-2"]
    assert not fixed.requires_grad and torch.allclose(fixed.softmax(0), under.float())
    heads_alone = golden_sahc(consensus_inference=False).scores(Outputs(LOGITS))
    torch.testing.assert_close(heads_alone, [level.log_softmax(1) for level in LOGITS])


def test_bhccm_matches_golden():
    plain = loss_of(method("bhccm", path_loss=False))
    assert plain == near(sum(GOLDEN["cross_entropy_per_level"]))
    assert loss_of(method("bhccm", path_weight=2)) - plain == near(2 * GOLDEN["hierars"]["path_loss_eq23"])
    scores = method("bhccm").scores(Outputs(LOGITS))
    assert decode(TREE, scores, "path")[:, -1].tolist() == GOLDEN["hierars"]["jsps_leaf_eq25"]


def test_bhccm_follows_equations_1_to_6():
    head = method("bhccm")
    features = torch.randn(2, 8, 5, 5)
    fusions = [*head.downward, *head.upward]
    for fusion in fusions:
        torch.nn.init.normal_(fusion.weights)
    one, two, three = (linear(features) for linear in head.heads)
    w2, w3, y1, y2 = (fusion.weights for fusion in fusions)
    to_2, to_3, to_1, back_to_2 = (fusion.blocks for fusion in fusions)
    mid2 = w2[0] * to_2[0](one) + w2[1] * two
    mid3 = w3[0] * to_3[0](one) + w3[1] * to_3[1](two) + w3[2] * three
    expected = [
        y1[0] * to_1[0](mid2) + y1[1] * to_1[1](mid3) + y1[2] * one + y1[3] * one,
        y2[0] * back_to_2[0](mid3) + y2[1] * mid2 + y2[2] * two,
        mid3 + head.finest_residual * three,
    ]
    torch.testing.assert_close(head(features).logits, expected)


@pytest.mark.parametrize(
    ("fusion", "reaches"),
    [
        ("none", [False, False]),
        ("coarse-to-fine", [True, False]),
        ("fine-to-coarse", [False, True]),
        ("both", [True, True]),
    ],
)
def test_bhccm_fusion_runs_the_way_it_is_told(fusion, reaches):
    head = method("bhccm", fusion=fusion)

    def depends(level, on):
        logits = head(torch.randn(2, 8)).logits[level].sum()
        return torch.autograd.grad(logits, head.heads[on].weight, allow_unused=True)[0] is not None

    assert [depends(2, on=0), depends(0, on=2)] == reaches


@pytest.mark.parametrize(("width", "published"), [(256, 5000), (512, 8300), (1024, 15000)])
def test_bhccm_adds_the_published_parameters(width, published):
    tree = Taxonomy.from_paths([str(leaf // 2 % 4), str(leaf // 2), str(leaf)] for leaf in range(18))
    flat, bhccm = (sum(p.numel() for p in method(name, tree, width).parameters()) for name in ("flat", "bhccm"))
    assert tree.sizes == [4, 9, 18] and bhccm - flat == pytest.approx(published, abs=100)


def test_mistake_severity_matches_golden():
    counts = ConfusionCounts(TREE)
    counts.add(LABELS.numpy(), decode(TREE, LOGITS, "bottom-up").numpy())
    assert counts.metrics()["mistake_severity"] == GOLDEN["mistake_severity_of_finest_argmax"]


def test_flat_rolls_probabilities_up():
    scores = method("flat").scores(Outputs(LOGITS[-1:]))
    torch.testing.assert_close(scores[0].exp()[:, 0], LOGITS[-1].softmax(1)[:, :3].sum(1))


def test_the_four_decodings_differ_as_defined():
    tree = Taxonomy.from_paths(["ax", "ay", "bz", "cw"])
    scores = [torch.tensor([level]).log() for level in ([0.5, 0.45, 0.05], [0.1, 0.15, 0.35, 0.4])]
    chosen = {how: decode(tree, scores, how)[0].tolist() for how in ("path", "top-down", "bottom-up", "independent")}
    assert chosen == {"path": [1, 2], "top-down": [0, 1], "bottom-up": [2, 3], "independent": [0, 3]}


@pytest.mark.parametrize("name", sorted(name for name in BUILT_IN if METHODS[name].run is Method.run))
class TestEveryHead:
    @pytest.mark.long
    @pytest.mark.parametrize("place", [(), (3, 5)], ids=["scenes", "pixels"])
    @pytest.mark.parametrize("paths", TREES.values(), ids=TREES)
    def test_learns_on_any_tree(self, name, paths, place):
        torch.manual_seed(0)
        tree = Taxonomy.from_paths(paths)
        shape = (12, *place)  # Balanced, since the consensus of SAHC favours common classes.
        leaves = (torch.randperm(torch.Size(shape).numel()) % len(tree.leaves)).view(shape)
        features = torch.eye(8)[leaves].movedim(-1, 1) * 3
        # On a deep tree, the coarse levels' votes can silence a leaf unless the consensus is supervised.
        options = {"supervised_consensus": True} if name == "sahc" and tree.depth > 3 else {}
        head = method(name, tree, **options)
        targets = Targets(tree, torch.tensor(tree.leaves)[leaves])
        optimizer = torch.optim.Adam(head.parameters(), 0.03 if name.startswith("lunet") else 0.1)
        for _ in range(80):
            optimizer.zero_grad()
            head.loss(head(features), targets).backward()
            optimizer.step()
        assert all(p.grad is not None for p in head.parameters() if p.requires_grad)
        scores = head.scores(head(features))
        assert all(torch.allclose(level.exp().sum(1), torch.ones(()), atol=1e-5) for level in scores)
        assert torch.equal(decode(tree, scores, head.default_decoding)[:, -1], leaves)

    @pytest.mark.parametrize("labels", [[-1, -1], [0, 1], [2, -1]], ids=["none", "coarse", "leaf"])
    def test_stays_finite_on_huge_features(self, name, labels):
        head = method(name)
        features = (torch.randn(2, 8) * 1e4).requires_grad_()
        loss = head.loss(head(features), Targets(TREE, torch.tensor(labels)))
        loss.backward()
        assert loss.isfinite() and features.grad.isfinite().all()

    def test_pixels_without_data_add_nothing(self, name):
        head = method(name)
        features = torch.randn(6, 8)
        valid = torch.tensor([True, True, False, True, False, True])
        masked = head.loss(head(features), Targets(TREE, LABELS, valid))
        torch.testing.assert_close(masked, head.loss(head(features[valid]), Targets(TREE, LABELS[valid])))


@pytest.mark.parametrize(("name", "options"), [("multihead", {}), ("bhccm", {}), ("sahc", {"consensus_weight": 0})])
def test_a_coarse_label_supervises_its_level_alone(name, options):
    tree = Taxonomy.from_paths(["AB", "AC", "DE"])
    logits = [torch.randn(3, size, requires_grad=True) for size in tree.sizes]
    labels = torch.tensor([tree.find(label) for label in ("A/B", "A/C", "A")])
    method(name, tree, **options).loss(Outputs(logits), Targets(tree, labels)).backward()
    assert [level.grad.any(1).tolist() for level in logits] == [[True, True, True], [True, True, False]]


def test_a_coarse_label_favours_no_leaf_under_flat():
    tree = Taxonomy.from_paths(["AB", "AC", "DE"])
    loss = method("flat", tree).loss(Outputs([torch.tensor([[0.1, 0.6, 0.3]]).log()]), Targets(tree, torch.tensor([0])))
    assert loss.item() == near(-math.log(0.7))


def test_class_weights_act_as_in_torch():
    weights = [torch.rand(size).double() + 0.1 for size in TREE.sizes]
    expected = torch.nn.functional.cross_entropy(LOGITS[-1], torch.tensor(GOLDEN["leaf_labels"]), weights[-1])
    targets = Targets(TREE, LABELS, class_weights=weights)
    torch.testing.assert_close(method("flat").loss(Outputs(LOGITS[-1:]), targets), expected)
    torch.testing.assert_close(targets.level_loss(2, LOGITS[-1].log_softmax(1)), expected)


@pytest.mark.parametrize("how", ["path", "top-down", "bottom-up", "independent"])
def test_maps_decode_as_flat_samples_do_with_ties_and_impossible_classes(how):
    torch.manual_seed(0)
    maps = [torch.randint(3, (2, size, 9, 11)).log() for size in TREE.sizes]
    flat = decode(TREE, [level.movedim(1, -1).flatten(0, 2) for level in maps], how)
    assert torch.equal(decode(TREE, maps, how).movedim(1, -1).flatten(0, 2), flat)
