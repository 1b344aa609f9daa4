"""Checkpoints, each whole or absent. The newest two are kept, in case one is damaged later."""

import logging
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from landtree.errors import require_format
from landtree.runtime.files import written_whole

FORMAT = 1
_KEPT = 2


def _newest_first(folder: Path) -> list[Path]:
    return sorted(folder.glob("epoch-*.pt"), reverse=True)


def save_checkpoint(folder: Path, epoch: int, state: dict[str, Any]) -> None:
    with written_whole(folder / f"epoch-{epoch:06d}.pt") as partial, partial.open("wb") as file:
        torch.save({"format": FORMAT, **state}, file)
    prune_checkpoints(folder, _KEPT)


def prune_checkpoints(folder: Path, keep: int) -> None:
    for file in [*_newest_first(folder)[keep:], *folder.glob(".*.partial")]:
        file.unlink(missing_ok=True)


def load_checkpoint(folder: Path) -> dict[str, Any] | None:
    """The newest checkpoint that is whole."""
    for file in _newest_first(folder):
        try:
            # torch.load does not verify the checksums that it writes.
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile("a checksum is wrong")
            state = torch.load(file, map_location="cpu", weights_only=True)
        except (zipfile.BadZipFile, RuntimeError, EOFError, pickle.UnpicklingError) as error:
            logging.getLogger("landtree").warning("Skipping the damaged checkpoint %s: %s", file, error)
            continue
        require_format(state.get("format"), FORMAT, f"The checkpoint {file}")
        return state
    return None
