"""Reading over HTTP, with bounded retries and errors that never repeat a URL's signature."""

import time
from typing import Any
from urllib.parse import urlsplit

from landtree.errors import UserError, redact_urls
from landtree.storage.aws import ATTEMPTS

_PASSING = (429, 500, 502, 503, 504)


def request(url: str, *, method: str = "GET", body: Any = None, span: tuple[int, int] | None = None) -> Any:
    import requests

    headers = {"Range": f"bytes={span[0]}-{span[1] - 1}", "Accept-Encoding": "identity"} if span else {}
    for attempt in range(ATTEMPTS):
        time.sleep(0.25 * 2**attempt if attempt else 0)
        try:
            with requests.request(method, url, json=body, headers=headers, timeout=(10, 60), stream=True) as answer:
                status = answer.status_code
                if status == 404:
                    raise FileNotFoundError(2, "Not found", redact_urls(url))
                if status in _PASSING:
                    cause = f"status {status}"
                    continue
                if status >= 400:
                    raise UserError(f"The server refuses {url} with status {status}. A signature may have expired.")
                if span and status != 206:
                    raise UserError(f"The server of {url} does not serve byte ranges. Download the file first.")
                answer.content  # noqa: B018 (reads the body here, where a broken one is retried)
                return answer
        except requests.RequestException as error:
            cause = type(error).__name__
    raise ConnectionError(f"Cannot reach {redact_urls(url)} ({cause}, after {ATTEMPTS} attempts).")


def head(url: str) -> tuple[int, str]:
    """The size and version. It asks for one byte, since a URL that is signed for GET refuses HEAD."""
    headers = request(url, span=(0, 1)).headers
    return int(headers["Content-Range"].rpartition("/")[2]), headers.get("ETag") or headers.get("Last-Modified", "")


def signed_for_planetary_computer(url: str) -> str:
    """The library keeps each container's token until shortly before it expires."""
    import planetary_computer
    import requests

    try:
        return planetary_computer.sign_url(url)
    except requests.RequestException as error:
        host = urlsplit(url).netloc
        raise ConnectionError(f"The Planetary Computer gave no token for {host} ({type(error).__name__}).") from None
