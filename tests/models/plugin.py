"""A user's own method and backbone, in one file outside the package."""

from torch import nn

import landtree
from landtree.models import Backbone, Method, Outputs


@landtree.register_backbone("two-convolutions")
class TwoConvolutions(Backbone):
    def __init__(self, bands, options):
        super().__init__(bands, options)
        self.channels, self.strides = [16], [1]
        self.layers = nn.Sequential(nn.Conv2d(bands, 16, 3, padding=1), nn.GELU(), nn.Conv2d(16, 16, 1))

    def forward(self, images):
        return [self.layers(images)]


@landtree.register_method("coarse-first")
class CoarseFirst(Method):
    def __init__(self, features, taxonomy, options):
        super().__init__(features, taxonomy, options)
        self.heads = nn.ModuleList(nn.Linear(features, size) for size in taxonomy.sizes)

    def forward(self, features):  # (N, C) or (N, C, H, W)
        return Outputs([head(features.movedim(1, -1)).movedim(-1, 1) for head in self.heads])

    def loss(self, outputs, targets):
        return sum(targets.level_loss(level, scores) / 2**level for level, scores in enumerate(self.scores(outputs)))
