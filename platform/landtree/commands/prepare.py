"""`landtree prepare`."""

from pathlib import Path
from typing import Any

from landtree.chips.prepare import ChipCache
from landtree.chips.splits.assign import SPLITS
from landtree.commands.common import JobSource, as_job
from landtree.distributed.choice import choose_executor
from landtree.storage.workspace import Workspace


def prepare(
    job: JobSource, *, workspace: str | Path | None = None, fresh: bool = False, local: bool | None = None
) -> dict[str, Any]:
    """Builds the job's chip store, unless one for the same data exists."""
    supply = ChipCache(as_job(job), Workspace.at(workspace), choose_executor(local))
    store = supply.store(fresh=fresh)
    return {
        "store": str(store.folder),
        "reused": supply.existing is not None,
        "chips": {split: store.rows(split) for split in SPLITS},
        "skipped": store.manifest.skipped,
        "conflicts": store.manifest.conflicts,
        "left_out": store.manifest.left_out,
        "warnings": store.manifest.warnings,
    }
