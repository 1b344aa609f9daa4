"""A sweep's trials, stored as JSON so that a rerun of any later release finds them."""

from dataclasses import asdict, dataclass, field
from typing import Any

from landtree.training.run_folder import RunFolder, StateFolder


@dataclass
class Trial:
    number: int
    params: dict[str, Any]
    point: dict[str, Any]
    """Where the sampler has it: a number per range, an index per choice, and several numbers per simplex."""
    state: str = "running"
    """Or `complete`, `pruned` by ASHA, `stopped` by the time limit, or `failed`."""
    scores: list[float] = field(default_factory=list)
    """The validation score after each epoch."""
    error: str | None = None
    retry: bool = False
    """Whether it failed through no fault of its settings, so that a rerun should take it up again."""

    @property
    def value(self) -> float | None:
        return max(self.scores) if self.scores and self.state != "failed" else None


class TrialStore:
    """A trial is written before it starts, and after each of its epochs."""

    def __init__(self, folder: StateFolder) -> None:
        self.folder = folder
        self.trials: list[Trial] = []
        while content := self.folder_of(len(self.trials)).read("trial"):
            self.trials.append(Trial(**content))

    def folder_of(self, number: int) -> RunFolder:
        return RunFolder(self.folder.path / "trials" / f"{number:04d}")

    def save(self, trial: Trial) -> None:
        self.folder_of(trial.number).write("trial", **asdict(trial))
        if trial.number == len(self.trials):
            self.trials.append(trial)

    @property
    def best(self) -> Trial | None:
        """Of the trials that have ended. The earliest wins a tie."""
        ended = [trial for trial in self.trials if trial.state != "running" and trial.value is not None]
        return max(ended, key=lambda trial: max(trial.scores), default=None)
