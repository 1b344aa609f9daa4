"""What a Ray worker must take over from the driver before it reads images."""

from typing import Any

from landtree.plugins.payload import PluginPayload
from landtree.plugins.registry import SOURCES
from landtree.storage.aws import DriverSettings


def put_for_workers(value: Any) -> Any:
    """Puts `(setup, value)` in Ray's object store. Getting it sets up the S3 settings and the user's sources."""
    import ray

    setup = DriverSettings(), PluginPayload(SOURCES)
    return ray.put((setup, value))
