"""A loss as a sum of named terms, so that each can be logged."""

import re
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from landtree.errors import PluginError

LossValue = Tensor | Mapping[str, Tensor]
"""What a method's loss hooks return: a scalar, or already weighted scalars by name, whose sum is the loss."""

# A term's name ends the name of a metric in MLflow, which allows 250 characters and uses it as a file's path.
_TERM_NAME = re.compile(r"\w[\w. -]*(/\w[\w. -]*)*")
_MAX_NAME_LENGTH = 200


class LossTerms(Mapping[str, Tensor]):
    """Named, already weighted terms of a loss, and their `total`.

    It is a read-only dict that can be added to another and multiplied by a number. Terms of the same name add up.
    So a loss is written as its paper's formula, and `total` is rounded exactly as that formula would be.

    Args:
        terms: Scalar tensors by name.
        total: Their sum, if it is computed already.
    """

    def __init__(self, terms: Mapping[str, Tensor], total: Tensor | None = None) -> None:
        self._terms = dict(terms)
        self.total = _add_up(list(terms.values())) if total is None else total

    def __getitem__(self, name: str) -> Tensor:
        return self._terms[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._terms)

    def __len__(self) -> int:
        return len(self._terms)

    def __repr__(self) -> str:
        return f"LossTerms({self._terms})"

    def __add__(self, other: Mapping[str, Tensor]) -> "LossTerms":
        added = other if isinstance(other, LossTerms) else LossTerms(other)
        terms = dict(self._terms)
        for name, term in added.items():
            terms[name] = terms[name] + term if name in terms else term
        return LossTerms(terms, self.total + added.total)

    def __mul__(self, weight: float) -> "LossTerms":
        return LossTerms({name: weight * term for name, term in self.items()}, weight * self.total)

    __rmul__ = __mul__


def _add_up(terms: list[Tensor]) -> Tensor:
    return terms[0] if len(terms) == 1 else torch.stack(terms).sum()


def split_loss(value: object, origin: str) -> tuple[Tensor, Mapping[str, Tensor]]:
    """Checks what the hook `origin` has returned, and gives the total and the terms. A plain scalar has no terms."""
    if not isinstance(value, Mapping):
        return require_scalar(value, origin), {}
    if not value:
        raise PluginError(f"{origin} returned no terms. Return a scalar tensor, or a dict with at least one.")
    for name, term in value.items():
        _require_term_name(name, origin)
        require_scalar(term, f"{origin}, for the term '{name}',")
    terms = value if isinstance(value, LossTerms) else LossTerms(value)
    return terms.total, terms


def require_scalar(value: object, origin: str) -> Tensor:
    """Returns `value` if it is a tensor without dimensions, and otherwise blames `origin`."""
    if not isinstance(value, Tensor):
        raise PluginError(f"{origin} returned a value of type {type(value).__name__}, and must return a scalar tensor.")
    if value.ndim:
        raise PluginError(
            f"{origin} returned a tensor of shape {tuple(value.shape)}, and must return a scalar. "
            "Reduce it over the samples."
        )
    return value


def _require_term_name(name: object, origin: str) -> None:
    if not (isinstance(name, str) and len(name) <= _MAX_NAME_LENGTH and _TERM_NAME.fullmatch(name)):
        raise PluginError(
            f"{origin} returned a term named {name!r}, which cannot be logged. Start with a letter, and use at most "
            f"{_MAX_NAME_LENGTH} letters, digits, spaces and the signs _ - . /"
        )
