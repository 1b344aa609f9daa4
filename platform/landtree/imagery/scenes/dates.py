"""The date of an acquisition, from names and tags."""

import re
from datetime import date

_DATE = re.compile(
    r"(?<!\d)(?P<year>(?:19|20)\d\d)(?P<separator>[-_:.]?)(?P<month>0[1-9]|1[0-2])(?P=separator)(?P<day>[0-3]\d)"
    r"(?=\D|$|\d{6}(?!\d))"  # No further digits follow, except a time of day.
)


def find_date(*texts: str | None) -> date | None:
    """Returns the first date, such as 20230815 or 2023-08-15, of the first text that has one."""
    for text in texts:
        for match in _DATE.finditer(text or ""):
            try:
                return date(int(match["year"]), int(match["month"]), int(match["day"]))
            except ValueError:
                continue
    return None
