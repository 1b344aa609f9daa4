"""The day of an acquisition, from names and tags."""

import re
from datetime import date

_IN_TEXT = re.compile(r"(?<!\d)((?:19|20)\d\d)([-_:.]?)(0[1-9]|1[0-2])\2([0-3]\d)(?=\D|$|\d{6}(?!\d))")


def day_in(*texts: str | None) -> date | None:
    """The first date such as 20230815 or 2023-08-15 in the first text that has one."""
    for text in texts:
        for found in _IN_TEXT.finditer(text or ""):
            try:
                return date(int(found[1]), int(found[3]), int(found[4]))
            except ValueError:
                continue
    return None
