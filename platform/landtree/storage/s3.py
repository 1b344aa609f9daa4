"""Requests to S3, with bounded retries and errors that name the object."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

from landtree.errors import UserError
from landtree.storage import aws

Result = TypeVar("Result")
_REFUSED = ("ExpiredToken", "InvalidAccessKeyId", "InvalidToken", "SignatureDoesNotMatch", "AccessDenied", "403", "400")
_USUAL_PATIENCE = 120
_LARGEST_IN_ONE_REQUEST = 2**26
_answered: set[str] = set()
_patient = ContextVar("patient", default=True)


class _Away(ConnectionError):
    """The server cannot be reached, or says that the fault is its own."""


class _Answered(ConnectionError):
    def __init__(self, code: str, address: str) -> None:
        super().__init__(f"S3 answered {code} for {address}.")
        self.code = code

    def __reduce__(self) -> tuple[Any, ...]:
        return ConnectionError, self.args


@contextmanager
def without_retries() -> Iterator[None]:
    token = _patient.set(False)
    try:
        yield
    finally:
        _patient.reset(token)


def _patience() -> float:
    try:
        return float(os.environ.get(aws.PATIENCE) or _USUAL_PATIENCE)
    except ValueError:
        raise UserError(f"{aws.PATIENCE} must be a number of seconds.") from None


def _request(bucket: str, key: str, send: Callable[[Any, dict[str, str]], Result]) -> Result:
    """Waits for a server that is away. One that never answered is more likely a wrong address, and fails at once."""
    endpoint, deadline = aws.client().meta.endpoint_url, time.monotonic() + _patience()
    while True:
        try:
            result = _attempts(bucket, key, send)
        except _Away:
            if not (_patient.get() and (endpoint in _answered or aws.is_worker())) or time.monotonic() > deadline:
                raise
            time.sleep(1)
        except FileNotFoundError:
            _answered.add(endpoint)
            raise
        else:
            _answered.add(endpoint)
            return result


def _attempts(bucket: str, key: str, send: Callable[[Any, dict[str, str]], Result]) -> Result:
    """boto3 retries throttling and failed connections. This adds broken bodies and renewed credentials."""
    from boto3.exceptions import S3UploadFailedError
    from botocore import exceptions

    address, renewed = f"s3://{bucket}/{key}", False
    for attempt in range(aws.ATTEMPTS):
        aws.credentials()
        try:
            return send(aws.client(), {"Bucket": bucket, **aws.payer()})
        except (exceptions.ClientError, S3UploadFailedError) as error:
            answer = error if isinstance(error, exceptions.ClientError) else error.__context__
            response = getattr(answer, "response", {})
            code, status = response.get("Error", {}).get("Code", ""), response.get("ResponseMetadata", {})
            if code in ("NoSuchKey", "404"):
                raise FileNotFoundError(2, "No such object", address) from None
            if code == "NoSuchBucket":
                raise UserError(f"The bucket of {address} does not exist. Check it and AWS_ENDPOINT_URL.") from None
            if status.get("HTTPStatusCode") in (429, 500, 502, 503, 504):
                raise _Away(f"S3 answered {code} for {address}.") from None
            if code not in _REFUSED:
                raise _Answered(code, address) from None
            if renewed:
                raise UserError(
                    f"S3 refuses {address} ({code}). Check the credentials and region, or set "
                    "AWS_REQUEST_PAYER=requester if the requester pays."
                ) from None
            aws.forget_credentials()
            renewed = True
        except (exceptions.ResponseStreamingError, exceptions.IncompleteReadError, exceptions.ReadTimeoutError):
            time.sleep(0.2 * 2**attempt)
        except (exceptions.ConnectionError, exceptions.HTTPClientError):
            break
        except exceptions.ParamValidationError:
            raise UserError(f"{address} is not a valid S3 address.") from None
    raise _Away(f"Cannot reach {address} at {aws.client().meta.endpoint_url}.")


def get(bucket: str, key: str, span: tuple[int, int] | None = None) -> bytes:
    ranged = {"Range": f"bytes={span[0]}-{span[1] - 1}"} if span else {}
    return _request(bucket, key, lambda s3, common: s3.get_object(Key=key, **common, **ranged)["Body"].read())


def head(bucket: str, key: str) -> tuple[int, str]:
    """The object's size and ETag."""
    found = _request(bucket, key, lambda s3, common: s3.head_object(Key=key, **common))
    return found["ContentLength"], found["ETag"].strip('"')


def put(bucket: str, key: str, content: bytes) -> None:
    _request(bucket, key, lambda s3, common: s3.put_object(Key=key, Body=content, **common))


def get_with_version(bucket: str, key: str) -> tuple[bytes, str]:
    def send(s3: Any, common: dict[str, str]) -> tuple[bytes, str]:
        found = s3.get_object(Key=key, **common)
        return found["Body"].read(), found["ETag"]

    return _request(bucket, key, send)


def put_if(bucket: str, key: str, content: bytes, version: str | None) -> None:
    """Does nothing unless the object has this ETag or, for None, is absent."""
    condition = {"IfMatch": version} if version else {"IfNoneMatch": "*"}
    try:
        _request(bucket, key, lambda s3, common: s3.put_object(Key=key, Body=content, **common, **condition))
    except FileNotFoundError:
        return
    except _Answered as answer:
        if answer.code == "NotImplemented":
            put(bucket, key, content)
        elif answer.code not in ("PreconditionFailed", "ConditionalRequestConflict"):
            raise


def upload(bucket: str, key: str, file: Path) -> None:
    if file.stat().st_size < _LARGEST_IN_ONE_REQUEST:
        put(bucket, key, file.read_bytes())
    else:
        _request(bucket, key, lambda s3, _: s3.upload_file(str(file), bucket, key, ExtraArgs=aws.payer()))


def delete(bucket: str, key: str) -> None:
    _request(bucket, key, lambda s3, common: s3.delete_object(Key=key, **common))


def objects(bucket: str, prefix: str, *, deep: bool = True) -> Iterator[tuple[str, int, str]]:
    """The key, size and ETag of each object whose key starts with `prefix`, over all pages."""
    arguments = {"Prefix": prefix} | ({} if deep else {"Delimiter": "/"})
    while True:
        page = _request(bucket, prefix, lambda s3, common: s3.list_objects_v2(**common, **arguments))
        for found in page.get("Contents", ()):
            if not found["Key"].endswith("/"):
                yield found["Key"], found["Size"], found["ETag"].strip('"')
        if not page.get("IsTruncated"):
            return
        arguments["ContinuationToken"] = page["NextContinuationToken"]
