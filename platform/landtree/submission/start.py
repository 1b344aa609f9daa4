"""The first thing that a submitted job runs. It needs only the standard library, of any Python 3."""

from __future__ import annotations

import json
import os
import shlex
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path


def rays_python() -> str:
    """The first `python` on the PATH need not be the one whose packages the workers have."""
    process = Path("/proc/self")
    with suppress(OSError):  # Up from this process to the raylet.
        while True:
            for word in (process / "cmdline").read_text().split("\0"):
                if word.startswith("--python_worker_command="):
                    return shlex.split(word.partition("=")[2])[0]
            process = Path("/proc", (process / "stat").read_text().rpartition(")")[2].split()[1])
    return sys.executable


def unmet(python: str, requirements: list[str]) -> list[str]:
    from importlib.metadata import PackageNotFoundError, version

    from packaging.requirements import Requirement
    from packaging.specifiers import SpecifierSet

    own = ".".join(map(str, sys.version_info[:3]))
    found = [] if own in SpecifierSet(python) else [f"Python{python} (it has {own})"]
    for needed in map(Requirement, requirements):
        if needed.marker is None or needed.marker.evaluate({"extra": ""}):
            try:
                if not needed.specifier.contains(version(needed.name), prereleases=True):
                    found.append(f"{needed} (it has {version(needed.name)})")
            except PackageNotFoundError:
                found.append(str(needed))
    return found


def main() -> None:
    here, python = Path(__file__).parent, rays_python()
    if len(sys.argv) == 1 and python != sys.executable and os.access(python, os.X_OK):
        os.execv(python, [python, __file__, "again"])
    needs = json.loads((here / "needs.json").read_text())
    if lacking := unmet(needs["python"], needs["requirements"]):
        print(f"Error: The cluster's head lacks {', '.join(lacking)}. Use landtree's image, or install them there.")
        sys.exit(2)
    import_module("landtree.cli.submitted").main(here)


if __name__ == "__main__":
    main()
