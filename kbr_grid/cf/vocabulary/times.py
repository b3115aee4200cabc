"""The names of times, and of the parts of a date."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Literal

from kbr_grid.cf.vocabulary.words import plain_name

Part = Literal["date", "year", "month", "day", "day of year", "clock", "hour", "minute", "second"]

PART_SPELLINGS: dict[Part, tuple[str, str]] = {
    "year": ("year|yr|yyyy|jahr|ano|anio|annee|anno|jaar", "yy|an"),
    "month": ("month|mon|mnth|monat|mes|mois|mese|maand", "mo|mm|m|mn"),
    "day": ("day|dy|dayofmonth|tag|dia|jour|giorno|dag", "dd|da|d"),
    "day of year": ("doy|dayofyear|yday|yearday|jday|julianday|julday", "jd|ddd"),
    "hour": ("hour|hr|hh|stunde|hora|heure|uur", "h|ora"),
    "minute": ("minute|minuto", "min|mn|mm|mi|minutes"),
    "second": ("second", "sec|ss|seconds"),
}
"""For each part of a date, its clear names, and those that count only right next to the part before it."""
CLOCK_NAMES = re.compile(r"(obs|local|utc|gmt)?(time|zeit|uhrzeit|hhmm|hhmmss|hrmn|utc|gmt|timeofday)(utc|gmt|z|lst)?")
LONE_PART_NAMES = re.compile(r"year|month|day|hour|yyyy|jahr|annee|yyyymm|yearmonth|dec(imal)?year")
"""A column of this name is the time by itself, if there is no date."""

_TIME_NAMES = re.compile(r"(valid|obs|observation)?(time|date|datetime|timestamp|datum|zeit|fecha)(utc)?")
_CALENDAR_NAMES = re.compile("|".join(clear for clear, _ in PART_SPELLINGS.values()))
_ALSO_QUANTITIES = {"ano", "mon", "mes", "dy", "tag", "dia", "dag", "hr", "hh", "second"}
"""Away from the other parts of a date these may be an anomaly, a spacing, a diameter, a humidity and so on."""
_TIME_DIMS = re.compile(r"t|\w*time\w*|step|season")
"""These name a time only as dims. A column "t" is usually a temperature, and "sunshine_time" is a quantity."""


def is_time_name(name: Hashable) -> bool:
    """Tell whether a name is that of a whole date or time."""
    return bool(_TIME_NAMES.fullmatch(plain_name(name)))


def is_calendar_name(name: Hashable) -> bool:
    """Tell whether a name can only be that of a part of a date, such as the year."""
    plain = plain_name(name)
    return plain not in _ALSO_QUANTITIES and bool(_CALENDAR_NAMES.fullmatch(plain))


def is_time_dim_name(name: Hashable) -> bool:
    """Tell whether a dim of this name runs along time."""
    return bool(_TIME_DIMS.fullmatch(str(name).lower())) or is_time_name(name) or is_calendar_name(name)
