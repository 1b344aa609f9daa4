"""A plug-in whose method records each training step, and takes none beyond the epoch in the file `gate`."""

import hashlib
import json
import os
import time
from pathlib import Path

import torch

import landtree
from landtree.models.methods.base import LevelHeads, LevelOptions


class SpyOptions(LevelOptions):
    folder: str


@landtree.register_method("spy")
class Spy(LevelHeads):
    Options = SpyOptions

    def loss(self, outputs, targets):
        if torch.distributed.is_initialized():
            self._record_step(outputs, targets)
            self._wait_at_gate()
        return super().loss(outputs, targets)

    def _record_step(self, outputs, targets):
        batch_size = len(outputs.logits[0])
        chips = targets.classes[-1].view(batch_size, -1)
        step = {
            "epoch": self.epoch,
            "rank": torch.distributed.get_rank(),
            "size": torch.distributed.get_world_size(),
            "pid": os.getpid(),
            "node": os.environ["LANDTREE_NODE_FOLDER"],
            "package": landtree.__file__,
            "chips": [hashlib.sha256(chip.numpy().tobytes()).hexdigest()[:8] for chip in chips],
        }
        with Path(self.options.folder, "steps").open("a") as file:
            file.write(json.dumps(step) + "\n")

    def _wait_at_gate(self):
        gate = Path(self.options.folder, "gate")
        while self.epoch >= float(gate.read_text() or 0):  # It is empty while the test rewrites it.
            time.sleep(0.02)
