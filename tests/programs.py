"""Programs that pip does not install. `make tools` puts them in `.tools`."""

import os
import shutil
from pathlib import Path

import pytest

TOOLS = Path(__file__).parents[1] / ".tools" / "bin"


def find_program(name):
    return shutil.which(name, path=os.pathsep.join([str(TOOLS), os.environ.get("PATH", "")]))


def require_program(name, cure="Run `make tools`"):
    """The program's path. Without it, the test is skipped."""
    path = find_program(name)
    if path is None:
        pytest.skip(f"`{name}` is not installed. {cure}, or put it on the PATH.")
    return path
