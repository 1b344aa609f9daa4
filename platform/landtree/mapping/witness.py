"""A file that tells another process whether the output folder on its node is the driver's."""

import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from landtree.runtime.files import digest, write_bytes
from landtree.runtime.locations import Location


@dataclass(frozen=True)
class Witness:
    file: Path
    token: bytes

    def is_here(self) -> bool:
        try:
            return self.file.read_bytes() == self.token and os.access(self.file.parent, os.W_OK)
        except OSError:
            return False


@contextmanager
def witness_beside(folders: Sequence[Location]) -> Iterator[Witness | None]:
    """A bucket needs none. Runs for other scenes have their own, and a repeated run clears that of a killed one."""
    if not isinstance(folder := folders[0].parent, Path):
        yield None
        return
    name = f".landtree-predicting-{digest(list(map(str, folders)))}"
    witness = Witness(folder / name, uuid.uuid4().hex.encode())
    write_bytes(witness.file, witness.token, durable=False)
    try:
        yield witness
    finally:
        witness.file.unlink(missing_ok=True)
