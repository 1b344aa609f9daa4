"""The range in which a sweep searches one setting."""

from dataclasses import dataclass
from typing import Any

from landtree.errors import ConfigError, did_you_mean

_KINDS = ("log", "uniform", "integer", "choice", "simplex")


@dataclass(frozen=True)
class SearchRange:
    kind: str
    values: tuple[Any, ...] = ()
    """The bounds, the choices, or the length of a simplex if it is known."""

    @classmethod
    def parse(cls, key: str, given: Any) -> "SearchRange":
        if given == "simplex":
            return cls("simplex")
        if isinstance(given, list):
            given = {"choice": given}
        if not isinstance(given, dict) or len(given) != 1:
            raise ConfigError(
                f"give {key} one range: {{log: [low, high]}}, {{uniform: …}}, {{integer: …}}, {{choice: …}} or simplex."
            )
        ((kind, values),) = given.items()
        kind = "integer" if kind == "int" else kind
        if kind not in _KINDS:
            raise ConfigError(f"{key} has the unknown range '{kind}'. {did_you_mean(str(kind), _KINDS)}")
        if kind == "simplex":
            if type(values) is not int or values < 1:
                raise ConfigError(f"the simplex of {key} takes its length, as in {{simplex: 3}}.")
            return cls(kind, (values,))
        if not isinstance(values, list) or not values:
            raise ConfigError(f"the range of {key} must be a list.")
        if kind != "choice":
            _check_bounds(key, kind, values)
        return cls(kind, tuple(values))

    def extremes(self) -> tuple[Any, ...]:
        """Values that show whether the whole range is valid for its setting."""
        if self.kind == "simplex":
            return ([1 / self.values[0]] * self.values[0],)
        if not self.is_continuous:
            return self.values
        # Between whole bounds lie fractions, which a setting that counts must refuse now.
        low, high = self.values
        return (low, high, low + 0.318 * (high - low))

    @property
    def is_continuous(self) -> bool:
        return self.kind in ("log", "uniform")


def _check_bounds(key: str, kind: str, bounds: list[Any]) -> None:
    allowed = (int,) if kind == "integer" else (int, float)
    if len(bounds) != 2 or any(type(bound) not in allowed for bound in bounds) or not bounds[0] < bounds[1]:
        numbers = "whole numbers" if kind == "integer" else "numbers"
        raise ConfigError(f"the range of {key} must be two {numbers}, the lower first, not {bounds}.")
    if kind == "log" and bounds[0] <= 0:
        raise ConfigError(f"the log range of {key} must lie above 0.")
