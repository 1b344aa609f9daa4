"""Ordering models by one score."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from landtree.errors import UserError, did_you_mean
from landtree.registry.cards import LEVEL_METRICS, TREE_METRICS, Card

_OF_THE_NETWORK = ("parameters", "chips_per_second")
_LOWER_IS_BETTER = ("mistake_severity", "inconsistent", "parameters")


@dataclass(frozen=True)
class Ranking:
    metric: str
    level: int | None
    """From 1. None is each model's finest level that has labels."""
    split: str

    @classmethod
    def choose(cls, cards: Sequence[Card], metric: str | None, level: int | None, split: str) -> "Ranking":
        """`metric` may also be written as in MLflow. By default it is the score that all the models monitored."""
        monitors = {card["monitor"] for card in cards}
        metric = (metric or (monitors.pop() if len(monitors) == 1 else "miou")).casefold()
        if parts := re.fullmatch(r"(?:(?:best\.)?(val|test)\.)?(?:level(\d+)\.)?(\w+)", metric):
            split, level, metric = parts[1] or split, int(parts[2]) if parts[2] else level, parts[3]
        known = (*LEVEL_METRICS, *TREE_METRICS, *_OF_THE_NETWORK)
        if metric not in known:
            raise UserError(f"Unknown metric '{metric}'. {did_you_mean(metric, known)}")
        if split not in ("val", "test"):
            raise UserError(f"The split is val or test, not '{split}'.")
        if level is not None and metric not in LEVEL_METRICS:
            raise UserError(f"{metric} is not a score of one level. Leave the level out.")
        depth = max((len(card[split]["levels"]) for card in cards if card[split]), default=None)
        if level is not None and not 1 <= level <= (depth or level):
            raise UserError(f"There is no level {level}. These models have the levels 1 to {depth or 1}.")
        return cls(metric, level, split)

    def __str__(self) -> str:
        if self.metric in _OF_THE_NETWORK:
            return self.metric
        level = f" at level {self.level}" if self.level else " at the finest level"
        return f"{self.split} {self.metric}{level if self.metric in LEVEL_METRICS else ''}"

    def score(self, card: Card) -> float | None:
        if self.metric in _OF_THE_NETWORK:
            return card[self.metric]
        if (scores := card[self.split]) is None or self.metric in TREE_METRICS:
            return scores and scores[self.metric]
        levels = scores["levels"][self.level - 1 : self.level] if self.level else scores["levels"]
        return next((level[self.metric] for level in reversed(levels) if level[self.metric] is not None), None)

    def merit(self, score: float | None) -> float:
        return float("-inf") if score is None else -score if self.metric in _LOWER_IS_BETTER else score

    def ordered(self, cards: Sequence[Card]) -> list[Card]:
        """Best first, each with its `score`. The earlier wins a tie, and those without the score come last."""
        scored = [card | {"score": self.score(card)} for card in cards]
        return sorted(scored, key=lambda card: -self.merit(card["score"]))

    def warnings(self, ordered: Sequence[Card]) -> list[str]:
        grounds = {card["data_fingerprint"] for card in ordered if card["score"] is not None}
        unscored, found = sum(card["score"] is None for card in ordered), []
        if len(grounds) > 1 and self.metric != "parameters":
            found.append(
                f"These models were scored on different data ({len(grounds)} sets), so their scores are not "
                "comparable. Choose one set with --data, or score them alike with `landtree evaluate`."
            )
        if unscored:
            found.append(f"{unscored} of the models have no {self}, and are not ranked.")
        return found
