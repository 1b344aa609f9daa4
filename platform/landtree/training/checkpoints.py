"""Checkpoints, each whole or absent. More than the newest is kept, in case that is damaged later."""

import logging
import pickle
import re
import zipfile
from io import BytesIO
from pathlib import Path
from typing import Any

import torch

from landtree.errors import require_format
from landtree.storage.files import write_bytes
from landtree.storage.listing import list_files
from landtree.storage.paths import Location

FORMAT = 1
Position = tuple[int, int]
"""Whole epochs, and the steps of the next."""


def checkpoints_in(folder: Location) -> dict[Position, Location]:
    """The newest first."""
    named = ((re.fullmatch(r"epoch-(\d+)(?:-step-(\d+))?\.pt", file.name), file) for file in list_files(folder))
    found = {(int(parts[1]), int(parts[2] or 0)): file for parts, file in named if parts}
    return dict(sorted(found.items(), reverse=True))


def save_checkpoint(folder: Location, position: Position, state: dict[str, Any], keep: int) -> None:
    content, (epochs, steps) = BytesIO(), position
    torch.save({"format": FORMAT, **state}, content)
    write_bytes(folder / f"epoch-{epochs:06d}{f'-step-{steps:06d}' if steps else ''}.pt", content.getvalue())
    prune_checkpoints(folder, position, keep)


def prune_checkpoints(folder: Location, newest: Position, keep: int) -> None:
    """Any beyond `newest` was passed over as damaged."""
    found = checkpoints_in(folder)
    kept = [position for position in found if position <= newest][:keep]
    unfinished = folder.glob(".*.partial") if isinstance(folder, Path) else ()
    for file in [*(file for position, file in found.items() if position not in kept), *unfinished]:
        file.unlink(missing_ok=True)


def load_checkpoint(folder: Location) -> dict[str, Any] | None:
    """The newest checkpoint that is whole."""
    for file in checkpoints_in(folder).values():
        content = BytesIO(file.read_bytes())
        try:
            # torch.load does not verify the checksums that it writes.
            with zipfile.ZipFile(content) as archive:
                if archive.testzip() is not None:
                    raise zipfile.BadZipFile("a checksum is wrong")
            content.seek(0)
            state = torch.load(content, map_location="cpu", weights_only=True)
        except (zipfile.BadZipFile, RuntimeError, EOFError, ValueError, pickle.UnpicklingError) as error:
            logging.getLogger("landtree").warning("Skipping the damaged checkpoint %s: %s", file, error)
            continue
        require_format(state.get("format"), FORMAT, f"The checkpoint {file}")
        return state
    return None
