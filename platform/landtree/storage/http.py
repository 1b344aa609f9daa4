"""Reading over HTTP, with bounded retries and errors that never repeat a URL's signature."""

import time
from typing import Any
from urllib.parse import urlsplit

from landtree.errors import StorageError, redact_urls
from landtree.storage.aws import MAX_ATTEMPTS
from landtree.storage.s3 import TRANSIENT_STATUSES, FileVersion

_CONNECT_SECONDS = 10
_READ_SECONDS = 60


def request(url: str, *, method: str = "GET", body: Any = None, byte_range: tuple[int, int] | None = None) -> Any:
    """Returns the `requests` response, with its content read. `body` is sent as JSON. A range's end is exclusive."""
    import requests

    headers = {}
    if byte_range:
        start, end = byte_range
        headers = {"Range": f"bytes={start}-{end - 1}", "Accept-Encoding": "identity"}
    timeout = (_CONNECT_SECONDS, _READ_SECONDS)
    for attempt in range(MAX_ATTEMPTS):
        if attempt:
            time.sleep(0.25 * 2**attempt)
        try:
            with requests.request(method, url, json=body, headers=headers, timeout=timeout, stream=True) as response:
                if response.status_code in TRANSIENT_STATUSES:
                    cause = f"status {response.status_code}"
                    continue
                _require_success(response.status_code, url, is_ranged=bool(byte_range))
                response.content  # noqa: B018 (reads the body here, where a broken one is retried)
                return response
        except requests.RequestException as error:
            cause = type(error).__name__
    raise ConnectionError(f"Cannot reach {redact_urls(url)} ({cause}, after {MAX_ATTEMPTS} attempts).")


def _require_success(status: int, url: str, is_ranged: bool) -> None:
    if status == 404:
        raise FileNotFoundError(2, "Not found", redact_urls(url))
    if status >= 400:
        raise StorageError(f"The server refuses {url} with status {status}. A signature may have expired.")
    if is_ranged and status != 206:
        raise StorageError(f"The server of {url} does not serve byte ranges. Download the file first.")


def head(url: str) -> FileVersion:
    """Finds a file's version by asking for one byte, since a URL that is signed for GET refuses HEAD."""
    headers = request(url, byte_range=(0, 1)).headers
    size = int(headers["Content-Range"].rpartition("/")[2])
    return FileVersion(size, headers.get("ETag") or headers.get("Last-Modified", ""))


def sign_for_planetary_computer(url: str) -> str:
    """Adds a token to the URL. The library keeps each container's token until shortly before it expires."""
    import planetary_computer
    import requests

    try:
        return planetary_computer.sign_url(url)
    except requests.RequestException as error:
        host = urlsplit(url).netloc
        raise ConnectionError(f"The Planetary Computer gave no token for {host} ({type(error).__name__}).") from None
