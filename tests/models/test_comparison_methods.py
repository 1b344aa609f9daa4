"""The equations of HAF, HRN, HSSN, HXE, LuNet and DHRL, against golden values and plain loops."""

import math
from itertools import permutations

import numpy as np
import pytest
import torch

from landtree import Taxonomy
from landtree.models import Outputs, Targets, decode
from landtree.models.config import ModelConfig
from landtree.models.model import Model
from tests.models import tiny
from tests.models.test_methods import GOLDEN, LABELS, LOGITS, TREE, loss_of, method, near

CROSS_ENTROPY = GOLDEN["cross_entropy_per_level"]
PATHS = np.array(GOLDEN["paths"])[GOLDEN["leaf_labels"]]


def haf_term(name):
    head = method("haf", **{f"{term}_weight": float(term == name) for term in ("consistency", "margin", "geometry")})
    return head, loss_of(head.double()) - CROSS_ENTROPY[-1]


def test_hafs_four_terms():
    assert haf_term(None)[1] == near(0)
    assert haf_term("consistency")[1] == near(GOLDEN["haf_soft_consistency"])

    margin = 0
    for level in (0, 1):
        p = LOGITS[level].softmax(1)
        pairs = [(a, b) for a, b in permutations(range(6), 2) if PATHS[a, level] != PATHS[b, level]]
        margin += np.mean([3 - (p[a] * (2 * p[a] / (p[a] + p[b])).log()).sum().item() for a, b in pairs])
    assert haf_term("margin")[1] == near(margin)

    head, geometry = haf_term("geometry")
    vectors = [linear.weight / linear.weight.norm(dim=1, keepdim=True) for linear in head.heads]
    children = [[[0, 1], [2, 3]], [[0, 1], [2], [3], [4, 5, 6]]]
    cosines = []
    for level, families in enumerate(children):
        child_sums = torch.stack([vectors[level + 1][family].sum(0) for family in families])
        cosines.append(torch.cosine_similarity(vectors[level], child_sums).mean().item())
    assert geometry == near(2 - sum(cosines))


@pytest.mark.parametrize("depth", [1, 2, 3])
def test_hrn_tree_loss(depth):
    labels = torch.tensor(TREE.levels[depth - 1])[PATHS[:, depth - 1]]
    loss = method("hrn", cross_entropy_weight=0).loss(Outputs([*LOGITS, LOGITS[-1]]), Targets(TREE, labels))
    assert loss.item() == near(GOLDEN["hrn_tree_loss_by_label_depth"][str(depth)])


def test_hrn_counts_a_shallow_leaf_once():
    tree = Taxonomy.from_paths(["ab", "c"])
    logits = [torch.zeros(1, 2)] * 3
    loss = method("hrn", tree, cross_entropy_weight=0).loss(Outputs(logits), Targets(tree, torch.tensor([2])))
    assert loss.item() == near(-math.log(math.exp(0.5) / (1 + 2 * math.exp(0.5) + math.e)))


def test_hssn_tree_min_and_triplets():
    assert loss_of(method("hssn", cross_entropy=False, triplet_weight=0)) == near(GOLDEN["hssn_focal_tree_min_gamma_2"])
    leaves = [0, 1, 0, 4, 1, 5, 2, 0]
    classes = Targets(TREE, torch.tensor(TREE.leaves)[leaves]).classes
    embeddings = torch.nn.functional.normalize(torch.randn(8, 4))
    similarity = embeddings @ embeddings.T
    parents = classes[1].tolist()
    costs = []
    for leaf in set(leaves):
        parent = parents[leaves.index(leaf)]
        anchors = [i for i in range(8) if leaves[i] == leaf]
        positives = [i for i in range(8) if parents[i] == parent and leaves[i] != leaf]
        triplets = list(zip(anchors, positives, [i for i in range(8) if parents[i] != parent], strict=False))
        if triplets:
            costs.append(np.mean([max(0, similarity[a, n] - similarity[a, p] + 0.6) for a, p, n in triplets]))
    assert method("hssn").triplet_loss(embeddings, classes).item() == near(np.mean(costs))


def test_hxe():
    assert loss_of(method("hxe"), LOGITS[-1:]) == near(GOLDEN["hxe_alpha_0.5_unnormalised"])
    assert loss_of(method("hxe", alpha=0), LOGITS[-1:]) == near(CROSS_ENTROPY[-1])
    assert loss_of(method("hxe", alpha=0, normalise=True), LOGITS[-1:]) == near(CROSS_ENTROPY[-1] / 14)


@pytest.mark.parametrize(("name", "key"), [("mt", "multi_task"), ("c2f", "coarse_to_fine"), ("f2c", "fine_to_coarse")])
def test_lunet_losses(name, key):
    assert loss_of(method(f"lunet-{name}")) == near(GOLDEN["lunet_gamma_1"][key])


def test_lunet_messages_follow_equations_1_and_2():
    tree = Taxonomy.from_paths(["ab", "ac", "de"])
    head = method("lunet-mt", tree)
    features = torch.randn(5, 8)
    for parameter in head.parameters():
        torch.nn.init.normal_(parameter)
    (down,) = head.downward
    (up,) = head.upward
    under = torch.tensor([[1.0, 0], [1, 0], [0, 1]])
    one, two = (linear(features).relu() for linear in head.heads)

    def message(active, weight, related):
        return (active @ (weight * related).T).relu() - (active @ (weight * (1 - related)).T).relu()

    middle = two @ down.own.T + message(one, down.messages[0].weight, under)
    torch.testing.assert_close(
        head(features).logits, [one @ up.own.T + message(middle.relu(), up.messages[0].weight, under.T), middle]
    )


def test_each_lunet_variant_combines_tiles_by_its_own_rule():
    tree = Taxonomy.from_paths(["ax", "ay", "az", "bw"])
    leaves = torch.tensor([[6, 1, 2, 1], [1, 6, 2, 1], [1, 1, 7, 1], [0.1, 0.1, 3.8, 6], [0.1, 0.1, 3.8, 6]]) / 10
    scores = [torch.stack([leaves[:, :3].sum(1), leaves[:, 3]], 1).log(), leaves.log()]

    def predicted_path(name):
        how = ModelConfig(method=name).decode
        return decode(tree, [level[None] for level in method(name, tree).combine(scores)], how)[0].tolist()

    assert [predicted_path(f"lunet-{name}") for name in ("mt", "c2f", "f2c")] == [[0, 2], [0, 2], [1, 3]]
    scores = [level[[0, 0, 0, 2, 2]] for level in scores]
    scores[1][3:, 0] = -20
    assert [predicted_path(f"lunet-{name}") for name in ("mt", "c2f")] == [[0, 2], [0, 0]]


@pytest.mark.parametrize(("term", "key"), [("common", "j1"), ("label", "j2"), ("confusion", "confusion_loss")])
def test_dhrl_losses(term, key):
    golden = GOLDEN["dhrl"]
    tree = Taxonomy.from_paths("abc")
    pairs = torch.tensor([golden["u"], golden["v"]], dtype=torch.float64).transpose(0, 1).flatten(0, 1)
    targets = Targets(tree, torch.tensor([golden["labels_u"], golden["labels_v"]]).T.flatten())

    def loss(weight):
        head = method("dhrl", tree, width=5, **{f"{term}_weight": weight}).double()
        head.head.weight.data = torch.tensor(golden["Q"], dtype=torch.float64).T
        return head.loss(Outputs([head.head(pairs)], {"first": pairs, "second": pairs}), targets).item()

    assert loss(1) - loss(0) == near(golden[key])


def test_dhrl_with_two_subnetworks_trains_both():
    head = method("dhrl", shared=False)
    head.loss(head(torch.randn(6, 8)), Targets(TREE, LABELS)).backward()
    assert len(head.branches) == 2 and all(parameter.grad.any() for parameter in head.parameters())


def test_any_head_per_level_can_take_the_path_loss():
    gap = loss_of(method("multihead", path_weight=1)) - loss_of(method("multihead"))
    assert gap == near(GOLDEN["hierars"]["path_loss_eq23"])


def test_hierunets_second_network_passes_gradients_to_the_first():
    model = Model(tiny.make_metadata({"backbone": "pixel", "method": "hierunet"}))
    model.network(torch.randn(2, 6, 8, 8))[-1][:, 0].sum().backward()
    assert model.network.method.coarse_head.weight.grad.any()
