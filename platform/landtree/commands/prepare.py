"""`landtree prepare`."""

from pathlib import Path
from typing import Any

from landtree.chips.splits import SPLITS
from landtree.commands.common import JobSource, as_job, ensure_store
from landtree.runtime.workspace import Workspace
from landtree.taxonomy import Taxonomy


def prepare(job: JobSource, *, workspace: str | Path | None = None, fresh: bool = False) -> dict[str, Any]:
    """Builds the job's chip store, unless one for the same data exists."""
    job = as_job(job)
    store, reused = ensure_store(job, Taxonomy.load(job.taxonomy), Workspace.at(workspace), fresh=fresh)
    return {
        "store": str(store.folder),
        "reused": reused,
        "chips": {split: store.rows(split) for split in SPLITS},
        "skipped": store.manifest.skipped,
        "warnings": store.manifest.warnings,
    }
