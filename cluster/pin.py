"""Writes constraints.txt, the image's versions, from this environment: python -m cluster.pin"""

from importlib.metadata import distribution
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

FILE = Path(__file__).with_name("constraints.txt")


def pins(*roots: str) -> dict[str, str]:
    versions, seen, waiting = {}, set(), [(root, "") for root in roots]
    while waiting:
        name, extra = entry = waiting.pop()
        if entry in seen:
            continue
        seen.add(entry)
        installed = distribution(name)
        versions[canonicalize_name(name)] = installed.version.partition("+")[0]
        for needed in map(Requirement, installed.requires or ()):
            if needed.marker is None or needed.marker.evaluate({"extra": extra}):
                waiting += [(needed.name, own) for own in ("", *needed.extras)]
    return {name: version for name, version in sorted(versions.items()) if name != "landtree"}


if __name__ == "__main__":
    lines = [f"{name}=={version}\n" for name, version in pins("landtree", "psycopg2-binary").items()]
    FILE.write_text("# Written by `python -m cluster.pin`.\n" + "".join(lines))
