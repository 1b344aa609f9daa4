"""One reading of the standard AWS settings, for boto3 and GDAL, on the driver and on every worker."""

import os
from functools import lru_cache
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from landtree.errors import StorageError

MAX_ATTEMPTS = 5
PATIENCE_VARIABLE = "LANDTREE_S3_PATIENCE"
_VARIABLE_PREFIXES = ("AWS_", "PC_SDK_", "MLFLOW_S3_", PATIENCE_VARIABLE)
_CREDENTIAL_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_PROFILE")
# These name files and services of one machine, so they are wrong on any other node.
_MACHINE_PREFIXES = ("AWS_WEB_IDENTITY_", "AWS_ROLE_", "AWS_CONTAINER_", "AWS_EXECUTION_")

_node_settings: dict[str, str] | None = None
"""On a worker, the settings that it had before it got the driver's. None on the driver."""


class DriverSettings:
    """Gives the driver's settings to the worker that unpickles this.

    They travel inside a task's arguments, because Ray writes a runtime environment to its logs.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        portable = {name: value for name, value in _read_settings().items() if not name.startswith(_MACHINE_PREFIXES)}
        return _apply_driver_settings, (portable,)


def _read_settings() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name.startswith(_VARIABLE_PREFIXES)}


def _apply_driver_settings(driver_settings: dict[str, str]) -> DriverSettings:
    global _node_settings
    if _node_settings is None:
        _node_settings = _read_settings()

    settings = dict(_node_settings)
    if any(name in driver_settings for name in _CREDENTIAL_VARIABLES):
        # Half of one identity must not mix with half of another.
        for name in _CREDENTIAL_VARIABLES:
            settings.pop(name, None)
    settings.update(driver_settings)

    for name in _read_settings().keys() - settings.keys():
        del os.environ[name]
    os.environ.update(settings)
    return DriverSettings()


def is_worker() -> bool:
    """Tells whether this process has been given a driver's settings."""
    return _node_settings is not None


def is_anonymous() -> bool:
    return os.environ.get("AWS_NO_SIGN_REQUEST", "").casefold() in ("yes", "true", "on", "1")


def payer_arguments() -> dict[str, str]:
    """Returns the argument that every request to a requester-pays bucket needs, if the user agrees to pay."""
    if os.environ.get("AWS_REQUEST_PAYER") == "requester":
        return {"RequestPayer": "requester"}
    return {}


class _Connection(NamedTuple):
    session: Any
    client: Any


def get_client() -> Any:
    """Returns boto3's S3 client for the current settings."""
    return _get_connection().client


def forget_credentials() -> None:
    """Makes the next request look the credentials up again, since another program may renew their file."""
    _connect.cache_clear()


def _get_connection() -> _Connection:
    return _connect(os.getpid(), tuple(sorted(_read_settings().items())))


@lru_cache(maxsize=4)
def _connect(process_id: int, setting_items: tuple[tuple[str, str], ...]) -> _Connection:
    """The process id is part of the cache's key, so that a forked process opens new sockets."""
    import boto3
    import botocore
    from botocore.config import Config

    settings = dict(setting_items)
    endpoint = settings.get("AWS_ENDPOINT_URL_S3") or settings.get("AWS_ENDPOINT_URL") or _gdal_endpoint(settings)
    config = Config(
        retries={"mode": "standard", "total_max_attempts": MAX_ATTEMPTS},
        connect_timeout=10,
        max_pool_connections=32,
        signature_version=botocore.UNSIGNED if is_anonymous() else None,
        # Many S3-compatible servers lack the checksums that boto3 sends by default.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
    )
    try:
        session = boto3.Session(region_name=settings.get("AWS_REGION"))
        return _Connection(session, session.client("s3", endpoint_url=endpoint, config=config))
    except (botocore.exceptions.BotoCoreError, ValueError) as error:
        raise StorageError(f"The AWS settings are not usable: {error}") from None


def _gdal_endpoint(settings: dict[str, str]) -> str | None:
    """Returns the endpoint's URL if it is given in GDAL's variables."""
    host = settings.get("AWS_S3_ENDPOINT")
    if not host or "://" in host:
        return host
    is_plain_http = settings.get("AWS_HTTPS", "").casefold() in ("no", "false", "off")
    return f"http://{host}" if is_plain_http else f"https://{host}"


def get_credentials() -> Any:
    """Returns the current keys, which boto3 renews shortly before they expire, or None for anonymous access."""
    if is_anonymous():
        return None
    from botocore.exceptions import BotoCoreError, ClientError

    try:
        credentials = _get_connection().session.get_credentials()
        if credentials is not None:
            return credentials.get_frozen_credentials()
    except (BotoCoreError, ClientError) as error:
        raise StorageError(f"Cannot get AWS credentials ({type(error).__name__}). Check the profile.") from None
    raise StorageError(
        "There are no AWS credentials. Set AWS_PROFILE or the access keys, or AWS_NO_SIGN_REQUEST=YES "
        "for a public bucket."
    )


def gdal_options() -> dict[str, str]:
    """Returns the options that make GDAL reach boto3's server as boto3's user, without searching for credentials."""
    client = get_client()
    region = client.meta.region_name
    options = {"AWS_REGION": "us-east-1" if region in (None, "aws-global") else region}

    endpoint = urlsplit(client.meta.endpoint_url)
    if not endpoint.netloc.endswith(".amazonaws.com") or ".vpce." in endpoint.netloc:
        options["AWS_S3_ENDPOINT"] = endpoint.netloc + endpoint.path.rstrip("/")
        options["AWS_HTTPS"] = "YES" if endpoint.scheme == "https" else "NO"
        options["AWS_VIRTUAL_HOSTING"] = os.environ.get("AWS_VIRTUAL_HOSTING", "FALSE")
    if payer_arguments():
        options["AWS_REQUEST_PAYER"] = "requester"

    credentials = get_credentials()
    if credentials is None:
        return options | {"AWS_NO_SIGN_REQUEST": "YES"}
    return options | {
        "AWS_ACCESS_KEY_ID": credentials.access_key,
        "AWS_SECRET_ACCESS_KEY": credentials.secret_key,
        "AWS_NO_SIGN_REQUEST": "NO",
        "AWS_SESSION_TOKEN": credentials.token or "",
    }
