"""A plug-in whose method notes each training step, and takes none beyond the number in a file."""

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
            folder, chips = Path(self.options.folder), targets.classes[-1].view(len(outputs.logits[0]), -1)
            seen = {
                "epoch": self.epoch,
                "rank": torch.distributed.get_rank(),
                "size": torch.distributed.get_world_size(),
                "pid": os.getpid(),
                "node": os.environ["LANDTREE_NODE_FOLDER"],
                "package": landtree.__file__,
                "chips": [hashlib.sha256(chip.numpy().tobytes()).hexdigest()[:8] for chip in chips],
            }
            with (folder / "steps").open("a") as file:
                file.write(json.dumps(seen) + "\n")
            while self.epoch >= float((folder / "gate").read_text() or 0):
                time.sleep(0.02)
        return super().loss(outputs, targets)
