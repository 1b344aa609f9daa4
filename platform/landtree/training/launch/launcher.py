"""What starts a run's training loop. `choice.py` chooses among the three kinds."""

from abc import ABC, abstractmethod
from typing import Self

from landtree.training.spec import TrainSpec


class Launcher(ABC):
    """A context manager that trains runs. It holds its workers until the block ends."""

    concurrency = 1
    """How many runs it trains at once."""
    is_thread_safe = False
    """Whether `fit` may be called from several threads. If not, it needs the main thread to notice Ctrl-C."""

    @abstractmethod
    def fit(self, spec: TrainSpec) -> None:
        """Trains from the newest checkpoint on, and returns when the run's folder has its outcome."""

    def close(self) -> None:  # noqa: B027  # Not every launcher holds something.
        """Releases the workers."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
