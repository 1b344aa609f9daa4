import math
from itertools import permutations

import pytest
import torch

from landtree.models.methods.sahc.consensus_loss import consensus_loss
from landtree.models.model import Model
from tests.models import tiny


def as_the_paper_writes_it(logits, projections, weights):
    total = 0
    heads = [level.softmax(1) for level in logits]
    for target, size in enumerate(level.shape[1] for level in logits):
        votes = torch.stack([head if s == target else head @ projections[s, target].T for s, head in enumerate(heads)])
        consensus = votes.log().mean(0).softmax(1)
        mixture = (votes + consensus) / 2
        divergences = (votes * (votes / mixture).log() + consensus * (consensus / mixture).log()).sum((0, 2)) / 2
        total = total + divergences @ weights / math.log(max(size, 2))
    return total


@pytest.mark.parametrize("sizes", [(3,), (1, 2), (4, 9, 90), (2, 3, 3, 4, 5)])
def test_value_and_gradients_are_autograds_over_many_chunks(sizes):
    torch.manual_seed(0)
    logits = [(3 * torch.randn(2500, size)).double().requires_grad_() for size in sizes]
    pairs = permutations(range(len(sizes)), 2)
    projections = {(s, t): torch.randn(sizes[t], sizes[s]).double().softmax(0).requires_grad_() for s, t in pairs}
    weights = torch.rand(2500).double()
    results = []
    for function in (consensus_loss, as_the_paper_writes_it):
        loss = 0.7 * function(logits, projections, weights)
        results.append([loss, *torch.autograd.grad(loss, [*logits, *projections.values()])])
    torch.testing.assert_close(*results)


def test_every_second_pixel_of_enlarged_scores_gives_nearly_the_same_loss():
    losses = []
    decoder = {"name": "segformer", "width": 16}
    for options in ({"consensus_weight": 0}, {"every_pixel": True}, {}):
        torch.manual_seed(0)
        parts = {"backbone": "test_resnet", "decoder": decoder, "method": {"name": "sahc", **options}}
        model = Model(tiny.make_metadata(parts, chip=32))
        images, labels = (tensor[..., :31, :29] for tensor in tiny.small_set(model))
        losses.append(tiny.step(tiny.build_train_step(model), images, labels).item())
    without, exact, subsampled = losses
    assert subsampled != exact and subsampled - without == pytest.approx(exact - without, rel=0.01)
