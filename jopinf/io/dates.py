"""The conversion of dates and times of day into seconds.

`tables` recognises such cells (time stamps) with `STAMP`, and `columns` converts a column of them
into the times of a run.
"""

import datetime
import re
from collections.abc import Sequence

import dateutil.parser
import numpy as np
from jaxtyping import Float

from jopinf.io.choices import require_clear

_MONTH = r"[A-Za-z]{3,9}"
_DATE = (
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d{4}|\d\d)"
    rf"|\d\d?[- ]{_MONTH}[- ]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
)
_TIME_OF_DAY = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[AaPp][Mm])?(?: ?(?:Z|UTC|[-+]\d\d:?\d\d))?"
STAMP = re.compile(rf"(?:{_DATE})(?:[T ]+{_TIME_OF_DAY})?|{_TIME_OF_DAY}")
# In a date such as 01/02/2024, either the day or the month may come first.
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)\2\d")
SECONDS_PER_DAY = 86400.0


def is_time_of_day(cell: str) -> bool:
    """Return whether a cell holds a time of day without a date."""
    return bool(re.fullmatch(_TIME_OF_DAY, cell))


def convert_to_seconds(stamps: Sequence[str], day_first: bool | None) -> Float[np.ndarray, " k"]:
    """Return the seconds from the first time stamp to each one.

    If `day_first` is None, the order of day and month is inferred. A number above 12 must be the
    day, and dates with dots begin with the day. If neither rule applies and the day or the month
    changes, `UnclearFileError` is raised.
    """
    if is_time_of_day(stamps[0]):
        ts = np.array([_parse_time_of_day(stamp) for stamp in stamps])
        # A time of day that falls by more than twelve hours has passed midnight.
        days = np.cumsum(np.diff(ts, prepend=ts[0]) < -SECONDS_PER_DAY / 2)
        return ts - ts[0] + SECONDS_PER_DAY * days
    date_fields = [match.groups() for stamp in stamps if (match := _DAY_AND_MONTH.match(stamp))]
    if day_first is None and date_fields:
        leading, separators, middle = zip(*date_fields, strict=True)
        day_first = max(map(int, leading)) > 12 or separators[0] == "."
        month_first = max(map(int, middle)) > 12
        require_clear(
            day_first or month_first or len({*zip(leading, middle, strict=True)}) == 1,
            f"in dates such as {stamps[0]!r} the day or the month may come first; say which with "
            "day_first=True or day_first=False.",
        )
    moments = [_parse_datetime(stamp, bool(date_fields and day_first)) for stamp in stamps]
    return np.array([(moment - moments[0]).total_seconds() for moment in moments])


def _parse_time_of_day(stamp: str) -> float:
    """Return the seconds since midnight. The hours may exceed 24.

    A stamp with one colon and a fraction, such as 12:30.5, holds minutes and seconds.
    """
    if not re.fullmatch(r"[\d:.,]+", stamp):
        moment = dateutil.parser.parse(stamp)
        return (moment - moment.replace(hour=0, minute=0, second=0, microsecond=0)).total_seconds()
    fields = [float(field) for field in stamp.replace(",", ".").split(":")]
    units = (60, 1) if len(fields) == 2 and re.search("[.,]", stamp) else (3600, 60, 1)
    return sum(field * unit for field, unit in zip(fields, units, strict=False))


def _parse_datetime(stamp: str, day_first: bool) -> datetime.datetime:
    """Parse a date with an optional time of day. A stamp without a time zone is taken as UTC."""
    # The time 24:00 is the start of the next day.
    if midnight := re.fullmatch(r"(.*[T ])24:00(:00)?", stamp):
        return _parse_datetime(f"{midnight[1]}00:00", day_first) + datetime.timedelta(1)
    try:
        moment = datetime.datetime.fromisoformat(stamp)
    except ValueError:
        moment = dateutil.parser.parse(stamp, dayfirst=day_first)
    return moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)
