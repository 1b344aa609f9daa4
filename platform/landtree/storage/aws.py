"""One reading of the usual AWS settings, for boto3 and GDAL, on the driver and on every worker."""

import os
from functools import lru_cache
from typing import Any
from urllib.parse import urlsplit

from landtree.errors import UserError

ATTEMPTS = 5
PATIENCE = "LANDTREE_S3_PATIENCE"
_PREFIXES = ("AWS_", "PC_SDK_", "MLFLOW_S3_", PATIENCE)
_CREDENTIALS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_PROFILE")
# These name files and services of one machine, which another node has its own of.
_OF_THE_MACHINE = ("AWS_WEB_IDENTITY_", "AWS_ROLE_", "AWS_CONTAINER_", "AWS_EXECUTION_")
_node_settings: dict[str, str] | None = None


def _settings() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name.startswith(_PREFIXES)}


class DriverSettings:
    """Gives the driver's settings to the worker that unpickles this.

    They travel inside a task's arguments, because Ray writes a runtime environment to its logs.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        own = {name: value for name, value in _settings().items() if not name.startswith(_OF_THE_MACHINE)}
        return _adopt, (own,)


def _adopt(of_driver: dict[str, str]) -> DriverSettings:
    global _node_settings
    if _node_settings is None:
        _node_settings = _settings()
    # Half of one identity must not mix with half of another.
    replaced = _CREDENTIALS if any(name in of_driver for name in _CREDENTIALS) else ()
    wanted = {name: value for name, value in _node_settings.items() if name not in replaced} | of_driver
    for name in _settings().keys() - wanted.keys():
        del os.environ[name]
    os.environ.update(wanted)
    return DriverSettings()


def is_worker() -> bool:
    return _node_settings is not None


def is_anonymous() -> bool:
    return os.environ.get("AWS_NO_SIGN_REQUEST", "").casefold() in ("yes", "true", "on", "1")


def payer() -> dict[str, str]:
    """The argument that every request to a requester-pays bucket needs."""
    return {"RequestPayer": "requester"} if os.environ.get("AWS_REQUEST_PAYER") == "requester" else {}


def client() -> Any:
    return _connection(os.getpid(), tuple(sorted(_settings().items())))[1]


def forget_credentials() -> None:
    """Makes the next request look them up again, for files that another program renews."""
    _connection.cache_clear()


@lru_cache(maxsize=4)
def _connection(process: int, settings: tuple[tuple[str, str], ...]) -> tuple[Any, Any]:
    import boto3
    import botocore
    from botocore.config import Config

    given = dict(settings)
    endpoint = given.get("AWS_ENDPOINT_URL_S3") or given.get("AWS_ENDPOINT_URL") or _gdal_endpoint(given)
    config = Config(
        retries={"mode": "standard", "total_max_attempts": ATTEMPTS},
        connect_timeout=10,
        max_pool_connections=32,
        signature_version=botocore.UNSIGNED if is_anonymous() else None,
        # Many S3-compatible servers lack the checksums that boto3 sends by default.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
    )
    try:
        session = boto3.Session(region_name=given.get("AWS_REGION"))
        return session, session.client("s3", endpoint_url=endpoint, config=config)
    except (botocore.exceptions.BotoCoreError, ValueError) as error:
        raise UserError(f"The AWS settings are not usable: {error}") from None


def _gdal_endpoint(given: dict[str, str]) -> str | None:
    host = given.get("AWS_S3_ENDPOINT")
    if not host or "://" in host:
        return host
    return f"{'http' if given.get('AWS_HTTPS', '').casefold() in ('no', 'false', 'off') else 'https'}://{host}"


def credentials() -> Any:
    """The current keys, which boto3 renews when they near their end. None for anonymous access."""
    if is_anonymous():
        return None
    from botocore.exceptions import BotoCoreError, ClientError

    try:
        found = _connection(os.getpid(), tuple(sorted(_settings().items())))[0].get_credentials()
        if found is not None:
            return found.get_frozen_credentials()
    except (BotoCoreError, ClientError) as error:
        raise UserError(f"Cannot get AWS credentials ({type(error).__name__}). Check the profile.") from None
    raise UserError(
        "There are no AWS credentials. Set AWS_PROFILE or the access keys, or AWS_NO_SIGN_REQUEST=YES "
        "for a public bucket."
    )


def gdal_options() -> dict[str, str]:
    """What makes GDAL reach the same server as the same user, without a search for credentials of its own."""
    meta, keys = client().meta, credentials()
    options = {"AWS_REGION": meta.region_name if meta.region_name not in (None, "aws-global") else "us-east-1"}
    endpoint = urlsplit(meta.endpoint_url)
    if not endpoint.netloc.endswith(".amazonaws.com") or ".vpce." in endpoint.netloc:
        options["AWS_S3_ENDPOINT"] = endpoint.netloc + endpoint.path.rstrip("/")
        options["AWS_HTTPS"] = "YES" if endpoint.scheme == "https" else "NO"
        options["AWS_VIRTUAL_HOSTING"] = os.environ.get("AWS_VIRTUAL_HOSTING", "FALSE")
    if payer():
        options["AWS_REQUEST_PAYER"] = "requester"
    if keys is None:
        return options | {"AWS_NO_SIGN_REQUEST": "YES"}
    secrets = {"AWS_ACCESS_KEY_ID": keys.access_key, "AWS_SECRET_ACCESS_KEY": keys.secret_key}
    return options | secrets | {"AWS_NO_SIGN_REQUEST": "NO", "AWS_SESSION_TOKEN": keys.token or ""}
