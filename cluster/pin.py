"""Writes constraints.txt, the image's versions, from this environment: python -m cluster.pin"""

from importlib.metadata import distribution
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

FILE = Path(__file__).with_name("constraints.txt")


def installed_versions(*roots: str) -> dict[str, str]:
    """Returns the versions of these packages and of all that they require, apart from landtree itself."""
    versions: dict[str, str] = {}
    visited = set()
    pending = [(root, "") for root in roots]
    while pending:
        name, extra = pending.pop()
        if (name, extra) in visited:
            continue
        visited.add((name, extra))
        installed = distribution(name)
        versions[canonicalize_name(name)] = installed.version.partition("+")[0]  # Without a build's tag, such as +cpu.
        for requirement in map(Requirement, installed.requires or ()):
            if requirement.marker is None or requirement.marker.evaluate({"extra": extra}):
                pending.append((requirement.name, ""))
                pending += [(requirement.name, required_extra) for required_extra in requirement.extras]
    return {name: version for name, version in sorted(versions.items()) if name != "landtree"}


def main() -> None:
    versions = installed_versions("landtree", "psycopg2-binary")
    lines = [f"{name}=={version}\n" for name, version in versions.items()]
    FILE.write_text("# Written by `python -m cluster.pin`.\n" + "".join(lines))


if __name__ == "__main__":
    main()
