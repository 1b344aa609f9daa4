"""A fixed layer that turns correlated bands into their principal components."""

import torch
from torch import Tensor, nn

from landtree.models.device import autocast

# A component is scaled as if it had this share of the first one's variance more, so that noise is not blown up.
_DAMPING = 1e-3
_NEW_BAND_SCALE = 0.1


class Whitening(nn.Module):
    """Gives `components` planes of similar variance. If there are fewer bands, the last planes are zero.

    Neighbouring bands are so alike that what tells classes apart is a small part of their variance. Trees cannot split
    on such differences, and a network takes many steps to find them.
    """

    weight: Tensor
    is_fitted: Tensor

    def __init__(self, bands: int, components: int) -> None:
        super().__init__()
        self.register_buffer("weight", torch.randn(components, bands) / bands**0.5)
        self.register_buffer("is_fitted", torch.tensor(False))

    def forward(self, images: Tensor) -> Tensor:
        with autocast(images.device, torch.float32):  # The small components would drown in 16 bits.
            return (images.to(self.weight.dtype).movedim(1, -1) @ self.weight.T).movedim(-1, 1)

    @torch.no_grad()
    def fit(self, pixels: Tensor) -> None:
        """Finds the components of normalised pixels (N, bands). Those of a fine-tuned model are kept."""
        if self.is_fitted:
            is_new_band = (self.weight == 0).all(0)
            self.weight.add_(_NEW_BAND_SCALE * torch.randn(self.weight.shape).to(self.weight) * is_new_band)
            return
        centred = pixels.double() - pixels.double().mean(0)
        variances, vectors = torch.linalg.eigh(centred.T @ centred / len(pixels))
        count = min(self.weight.shape)
        variances = variances.flip(0)[:count].clamp_min(0)
        vectors = vectors.flip(1)[:, :count].T
        # An eigenvector's sign is arbitrary, and could differ from machine to machine.
        signs = vectors.gather(1, vectors.abs().argmax(1, keepdim=True)).sign()
        deviations = (variances + _DAMPING * variances[0] + 1e-12).sqrt()
        self.weight.zero_()
        self.weight[:count] = vectors * signs / deviations[:, None]
        self.is_fitted.fill_(True)
