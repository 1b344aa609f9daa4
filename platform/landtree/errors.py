"""Errors that are the user's to fix, and the pieces their messages share."""

import errno
import re
from collections.abc import Iterable
from difflib import get_close_matches


def redact_urls(text: str) -> str:
    """Without the queries and passwords of its URLs, where signatures and tokens travel."""
    text = re.sub(r"(://[^\s?]*)\?[^\s'\"]*[^\s'\".,:;]", r"\1?...", text)
    return re.sub(r"://[^\s/]*@", "://", text)


class UserError(ValueError):
    """A mistake in the job or its data. The message gives the cause and the cure."""

    def __init__(self, message: str) -> None:
        super().__init__(redact_urls(message))


class UnreadableFileError(UserError):
    """A file that is missing or damaged, which the user may choose to skip."""


class ExecutionError(RuntimeError):
    """Trouble that is no mistake in the job, and whose message says all that is known."""

    def __init__(self, message: str) -> None:
        super().__init__(redact_urls(message))


def is_disk_full(error: BaseException) -> bool:
    """SQLite, GDAL and Ray pass it on as text."""
    texts = ("No space left on device", "Disk quota exceeded", "database or disk is full")
    return getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT) or any(text in str(error) for text in texts)


def describe_error(error: BaseException) -> str:
    """One line on an error that is not the user's."""
    # Ray wraps a worker's error, and Ray Data ends its text with advice on retries.
    error = cause if isinstance(cause := getattr(error, "cause", None), BaseException) else error
    if isinstance(error, ExecutionError):
        return str(error)
    if is_disk_full(error):
        return "The disk is full. Free some space and run the same command again."
    lines = [line for line in str(error).splitlines() if any(map(str.isalnum, line))]
    # Those that quote a traceback end with the cause.
    return redact_urls(f"{type(error).__name__}: {lines[-1].strip() if lines else ''}")


def format_list(items: Iterable[object], most: int = 8) -> str:
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word or, failing that, the choices."""
    by_folded = {choice.casefold(): choice for choice in known}
    nearest = get_close_matches(word.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    return f"Choose from: {format_list(by_folded.values(), 20)}." if by_folded else "There is none to choose."


def require_format(found: object, supported: int, what: str) -> None:
    """Refuses stored state that a later release wrote."""
    if not isinstance(found, int):
        raise UserError(f"{what} has no format version, so landtree did not write it.")
    if found > supported:
        raise UserError(
            f"{what} has format version {found}, and this landtree reads up to {supported}. Upgrade landtree."
        )
