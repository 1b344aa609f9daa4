"""The training loop: plain torch, the same on one worker and on many."""

import math
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from landtree.chips.loading.collate import to_tensors
from landtree.chips.loading.sampler import BatchSampler, evaluation_batches
from landtree.errors import UserError
from landtree.evaluation.calibration import calibrate_and_score
from landtree.evaluation.evaluator import EvaluationState, conclude, examine
from landtree.evaluation.metrics import finest_score, flatten_metrics
from landtree.evaluation.samples import pixels_per_chip
from landtree.models.model import Model
from landtree.training.build_model import build_model
from landtree.training.checkpoints import load_checkpoint, prune_checkpoints, save_checkpoint
from landtree.training.ddp import ProcessGroup
from landtree.training.history import MONITORED, RESTING, History, is_finished, throughput
from landtree.training.prefetch import on_device
from landtree.training.progress_writer import ProgressWriter
from landtree.training.report_samples import collect_report_samples
from landtree.training.spec import TrainSpec
from landtree.training.step import TrainStep
from landtree.training.transforms import DRAWS, augment

if TYPE_CHECKING:
    from landtree.chips.loading.loader import ChipLoader

_STEPS_BETWEEN_CHECKS = 10


@dataclass
class EpochProgress:
    """The part of an epoch that is done."""

    steps: int = 0
    loss: float = 0.0
    """Summed over the steps."""
    seconds: float = 0.0
    waited: float = 0.0


class Trainer:
    def __init__(self, assignment: TrainSpec, feed: "ChipLoader", device: torch.device) -> None:
        self.settings, self.store, self.run = assignment.settings, assignment.store, assignment.run
        self.assignment, self.feed, self.team = assignment, feed, ProcessGroup()
        settings, initial = self.settings, assignment.initial_weights
        weights = None if initial is None else initial.read_bytes()
        self.model = build_model(assignment.description, settings.seed, weights).to(device)
        torch.manual_seed(settings.seed * 1000 + self.team.rank + 1)  # Workers must not share dropout masks.
        self.order = BatchSampler(
            self.store.rows("train"),
            settings.batch_size,
            self.team.size,
            settings.seed,
            settings.accumulate,
            settings.workers,
        )
        self.stepper = TrainStep(self.model, settings, self.store.manifest.counts["train"], self.order, self.team)
        self.history: History = []
        self.best: dict[str, Any] = {}
        self.begun = EpochProgress()
        self._reporter = ProgressWriter(self.run)

    def fit(self) -> None:
        """Trains from the newest checkpoint on, then tests and saves the best epoch's model."""
        self.resume()
        resumed_from = len(self.history) if self.history or self.begun.steps else None
        for _ in self.epochs():
            pass
        if not self.assignment.paced:
            self._finish(resumed_from)

    def epochs(self) -> Iterator[None]:
        """Yields after each epoch's checkpoint."""
        epochs = range(len(self.history), self.assignment.until or self.settings.epochs)
        # One stream for all epochs, so that the feed reads ahead across their ends.
        rows = [batch for epoch in epochs for batch in self.order.batches(epoch, self.team.rank)]
        batches = on_device(self.feed.batches("train", rows[self.begun.steps :]), self.model.device)
        for epoch in epochs:
            if is_finished(self.settings, self.history) or not self._has_leave(epoch + 1):
                return
            record = self._train_epoch(epoch, islice(batches, self.order.steps - self.begun.steps))
            self._validate(epoch, record)
            self._checkpoint()
            yield

    def _has_leave(self, epoch: int) -> bool:
        if not self.assignment.paced:
            return True
        allowed: int | None = 0
        while self.team.is_main and (allowed := self.run.read("pace").get("allowed")) is not None and allowed < epoch:
            time.sleep(0.05)
        return self.team.gather(allowed)[0] is not None

    def _finish(self, resumed_from: int | None) -> None:
        self.model.network.load_state_dict(self.best["weights"])
        self._report("Testing", self.settings.epochs * self.order.steps, now=True)
        found = {split: self._examine(self.model, split, thorough=True) for split in ("val", "test")}
        workers = self.team.gather(self.feed.summary())
        if not self.team.is_main:
            return
        self._reporter.close()
        scores = calibrate_and_score(self.model, *(own.merged(self.model) if own else None for own in found.values()))
        self.model.save(self.run.model)
        facts, arrays = collect_report_samples(self.model, self.store)
        self.run.write_report_samples(arrays)
        self.run.write(
            "outcome",
            epochs=len(self.history),
            best_epoch=self.best["epoch"],
            resumed_from_epoch=resumed_from,
            precision=str(self.stepper.dtype).removeprefix("torch."),
            workers=workers,
            training=throughput(self.history),
            **facts,
            **scores,
        )
        prune_checkpoints(self.run.checkpoints, (len(self.history), 0), keep=1)

    def _train_epoch(self, epoch: int, batches: Iterator[dict[str, Any]]) -> dict[str, float]:
        steps, team, begun, every = self.order.steps, self.team, self.begun, self.settings.checkpoint_steps
        draws = np.random.default_rng([self.settings.seed, 2, epoch]).random((steps, self.order.lanes, DRAWS))
        summed = torch.tensor(begun.loss, device=self.model.device)
        stepped, loss, rate = time.perf_counter(), 0.0, 0.0
        for step, batch in enumerate(batches, begun.steps):
            begun.waited += time.perf_counter() - stepped
            rate = self.stepper.optimizer.param_groups[0]["lr"]
            tiled = torch.as_tensor(batch["compound"] > 0) if self.model.description.task == "object" else None
            own_draws = draws[step, team.rank :: team.size]
            tensors = augment(*to_tensors(batch, self.model), self.settings.augment, own_draws, tiled)
            summed += self.stepper.step(*tensors)
            begun.steps, done = step + 1, epoch * steps + step + 1
            saving = every and begun.steps % every == 0 and begun.steps < steps
            if saving or step % _STEPS_BETWEEN_CHECKS == 0 or begun.steps == steps:
                begun.loss = team.sum(summed.clone()).item() / team.size  # All see the same, so they stop together.
                if not math.isfinite(loss := begun.loss / begun.steps):
                    raise self._diverged(epoch)
            begun.seconds += time.perf_counter() - stepped
            if saving:
                self._settle(epoch)
                self._checkpoint()
            self._report("Training", done, f"epoch {epoch + 1}/{self.settings.epochs}  loss {loss:.3f}")
            stepped = time.perf_counter()
        self._settle(epoch)
        self.begun = EpochProgress()
        return {
            "time": time.time(),
            "train.loss": loss,
            "train.lr": rate,
            "train.workers": team.size,
            "train.seconds": begun.seconds,
            "train.chips_per_second": steps * self.order.lanes / begun.seconds,
            # One starved worker holds all up, and to the others that looks like a slow step.
            "train.share_waiting_for_data": max(team.gather(begun.waited / begun.seconds)),
        }

    def _settle(self, epoch: int) -> None:
        """Before the model is scored or saved."""
        self.team.share_buffers(self.model.network)
        if not all(value.isfinite().all() for value in self.model.network.state_dict().values()):
            raise self._diverged(epoch)

    def _diverged(self, epoch: int) -> UserError:
        return UserError(
            f"The loss went NaN or infinite in epoch {epoch + 1}. Lower train.lr (now {self.settings.lr:g}), "
            "or look for huge values in the images that should be their nodata."
        )

    def _validate(self, epoch: int, record: dict[str, float]) -> None:
        """Without a validation split, the last epoch is the best."""
        if resting := self.model.network.method.rests(epoch):
            record[RESTING] = 1
        with self.stepper.average.in_place():
            self.team.share_buffers(self.model.network)
            if found := self._examine(self.model.asking(flips=False), "val", thorough=False):
                val = conclude(self.model, found, thorough=False)
                record |= flatten_metrics(val, "val") | {
                    MONITORED: 0 if resting else finest_score(val, self.settings.monitor)
                }
            self.history.append(record)
            score = -1.0 if resting else record.get(MONITORED, float(epoch))
            if not self.best or score > self.best["score"]:
                self.best = {"epoch": epoch + 1, "score": score, "weights": self.model.weights()}

    def _examine(self, model: Model, split: str, thorough: bool) -> EvaluationState | None:
        """The findings of all workers."""
        if not self.store.rows(split):
            return None
        rows = evaluation_batches(self.store.rows(split), self.store.manifest.chip, self.team.rank, self.team.size)
        try:
            own: Any = examine(model, self.feed.batches(split, rows), thorough * pixels_per_chip(self.store, split))
        except UserError as error:
            own = error  # Raised by all, after the exchange that the others are waiting in.
        first, *others = parts = self.team.gather(own)
        for part in parts:
            if isinstance(part, UserError):
                raise part
        for part in others:
            first.merge(part)
        return first

    def _checkpoint(self) -> None:
        state = self.stepper.state()
        if self.team.is_main:
            # When this epoch is the best, both entries are the same tensors, which are stored once.
            position = len(self.history), self.begun.steps
            is_best = position == (self.best.get("epoch"), 0) and not self.settings.average
            weights = self.best["weights"] if is_best else self.model.weights()
            state |= {"model": weights, "history": self.history, "best": self.best, "begun": asdict(self.begun)}
            save_checkpoint(self.run.checkpoints, position, state, self.settings.keep_checkpoints)
            if not self.begun.steps:  # Only now may the driver log the epoch: it will not be trained again.
                self.run.write("history", epochs=self.history)

    def resume(self) -> None:
        state = load_checkpoint(self.run.checkpoints)
        if len(set(self.team.gather(state and state["schedule"]["last_epoch"]))) > 1:
            raise UserError(
                f"The workers see different checkpoints in {self.run.checkpoints}. All must share that folder."
            )
        if state is not None:
            self.model.network.load_state_dict(state["model"])
            self.stepper.restore(state)
            self.history, self.best, self.begun = state["history"], state["best"], EpochProgress(**state["begun"])
        if self.team.is_main:  # A kill may have come between the checkpoint and this.
            self.run.write("history", epochs=self.history)

    def _report(self, stage: str, step: int, detail: str = "", now: bool = False) -> None:
        if not self.team.is_main or not (now or self._reporter.is_due()):
            return
        if self.store.rows("val") and self.best.get("score", -1) >= 0:
            detail += f"  best val {self.settings.monitor} {self.best['score']:.3f}"
        total = self.settings.epochs * self.order.steps
        self._reporter.send(stage=stage, done=step, total=total, detail=detail.strip())
