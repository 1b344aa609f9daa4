"""Checkpoints, each whole or absent. The newest two are kept, in case one is damaged later."""

import logging
import pickle
import re
import zipfile
from io import BytesIO
from pathlib import Path
from typing import Any

import torch

from landtree.errors import require_format
from landtree.runtime.files import written_whole
from landtree.runtime.finding import files_under
from landtree.runtime.locations import Location

FORMAT = 1
_KEPT = 2


def _newest_first(folder: Location) -> list[Location]:
    return [file for file in reversed(files_under(folder)) if re.fullmatch(r"epoch-\d+\.pt", file.name)]


def save_checkpoint(folder: Location, epoch: int, state: dict[str, Any]) -> None:
    with written_whole(folder / f"epoch-{epoch:06d}.pt") as partial, partial.open("wb") as file:
        torch.save({"format": FORMAT, **state}, file)
    prune_checkpoints(folder, _KEPT)


def prune_checkpoints(folder: Location, keep: int) -> None:
    unfinished = folder.glob(".*.partial") if isinstance(folder, Path) else ()
    for file in [*_newest_first(folder)[keep:], *unfinished]:
        file.unlink(missing_ok=True)


def load_checkpoint(folder: Location) -> dict[str, Any] | None:
    """The newest checkpoint that is whole."""
    for file in _newest_first(folder):
        content = BytesIO(file.read_bytes())
        try:
            # torch.load does not verify the checksums that it writes.
            with zipfile.ZipFile(content) as archive:
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile("a checksum is wrong")
            content.seek(0)
            state = torch.load(content, map_location="cpu", weights_only=True)
        except (zipfile.BadZipFile, RuntimeError, EOFError, pickle.UnpicklingError) as error:
            logging.getLogger("landtree").warning("Skipping the damaged checkpoint %s: %s", file, error)
            continue
        require_format(state.get("format"), FORMAT, f"The checkpoint {file}")
        return state
    return None
