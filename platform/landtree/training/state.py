"""What a run has achieved so far, and saving and restoring that with the model and its optimiser."""

from dataclasses import asdict, dataclass, field
from typing import Any

from torch import Tensor

from landtree.errors import ClusterError
from landtree.training.checkpoints import Position, load_checkpoint, save_checkpoint
from landtree.training.history import RESTING, History
from landtree.training.run_folder import RunFolder
from landtree.training.step import TrainStep


@dataclass
class EpochProgress:
    """The part of an epoch that is done."""

    steps: int = 0
    loss: float = 0.0
    """Summed over the steps, and averaged over the workers."""
    seconds: float = 0.0
    waited: float = 0.0
    """The part of `seconds` that was spent waiting for data."""
    loss_terms: dict[str, float] | None = field(default_factory=dict)
    """Summed as `loss` is. None if the epoch was resumed from a checkpoint that lacks these sums."""


@dataclass(frozen=True)
class BestEpoch:
    """The epoch with the highest validation score so far."""

    epoch: int
    """Counted from 1."""
    score: float
    weights: dict[str, Tensor]


@dataclass
class TrainingState:
    """All of a run's state that is not in the model, the optimiser or the random generators."""

    history: History = field(default_factory=list)
    best: BestEpoch | None = None
    progress: EpochProgress = field(default_factory=EpochProgress)

    @property
    def position(self) -> Position:
        return Position(len(self.history), self.progress.steps)

    @property
    def best_score(self) -> float | None:
        """The score to beat. None until an epoch has trained the classifier."""
        if self.best is None or RESTING in self.history[self.best.epoch - 1]:
            return None
        return self.best.score


class Checkpointer:
    """Saves and restores a run. Every worker must call both methods, and only the main one writes."""

    def __init__(self, run: RunFolder, state: TrainingState, train_step: TrainStep) -> None:
        self._run = run
        self._state = state
        self._train_step = train_step
        self._group = train_step.process_group

    def save(self) -> None:
        """Writes a checkpoint and, at the end of an epoch, the history."""
        step_state = self._train_step.state()
        if not self._group.is_main:
            return
        state = self._state
        progress = asdict(state.progress)
        loss_terms = progress.pop("loss_terms")  # Kept apart, since version 1 of the format fixes the keys of `begun`.
        checkpoint = step_state | {
            "model": self._current_weights(),
            "history": state.history,
            "best": {} if state.best is None else vars(state.best),
            "begun": progress,
            "loss_terms": loss_terms,
        }
        save_checkpoint(self._run.checkpoints, state.position, checkpoint, self._train_step.settings.keep_checkpoints)
        if not state.progress.steps:  # Only now may the driver log the epoch: it will not be trained again.
            self._run.write("history", epochs=state.history)

    def restore(self) -> None:
        """Continues from the newest checkpoint, if there is one."""
        checkpoint = load_checkpoint(self._run.checkpoints)
        steps_taken = None if checkpoint is None else checkpoint["schedule"]["last_epoch"]
        if len(set(self._group.gather(steps_taken))) > 1:
            raise ClusterError(
                f"The workers see different checkpoints in {self._run.checkpoints}. All must share that folder."
            )
        if checkpoint is not None:
            self._load(checkpoint)
        if self._group.is_main:  # A kill may have come between writing the checkpoint and the history.
            self._run.write("history", epochs=self._state.history)

    def _load(self, checkpoint: dict[str, Any]) -> None:
        self._train_step.model.network.load_state_dict(checkpoint["model"])
        self._train_step.restore(checkpoint)
        self._state.history = checkpoint["history"]
        self._state.best = BestEpoch(**checkpoint["best"]) if checkpoint["best"] else None
        self._state.progress = EpochProgress(**checkpoint["begun"])
        if self._state.progress.steps:
            self._state.progress.loss_terms = checkpoint.get("loss_terms")

    def _current_weights(self) -> dict[str, Tensor]:
        """Returns the best epoch's own tensors if they are the current ones, so that torch stores them once."""
        best = self._state.best
        is_averaged = self._train_step.settings.average is not None
        if best is not None and self._state.position == Position(best.epoch) and not is_averaged:
            return best.weights
        return self._train_step.model.weights()
