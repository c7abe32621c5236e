"""Time zones as stamps and headers name them."""

import re
import zoneinfo
from dataclasses import dataclass
from datetime import timedelta, timezone

# Only abbreviations with one usual meaning.
ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3,
    "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11, "acst": 9.5, "acdt": 10.5,
    "awst": 8, "nzst": 12, "nzdt": 13, "jst": 9,
}  # fmt: skip
SEVERAL_MEANINGS = ("est", "cst", "cdt", "ist", "bst", "ast", "gst", "sst")
# A standard time, its summer time, and a region that changes between them.
REGIONS = (
    ("cet", "cest", "Europe/Berlin"), ("mez", "mesz", "Europe/Berlin"), ("eet", "eest", "Europe/Helsinki"),
    ("wet", "west", "Europe/Lisbon"), ("gmt", "bst", "Europe/London"), ("est", "edt", "America/New_York"),
    ("cst", "cdt", "America/Chicago"), ("mst", "mdt", "America/Denver"), ("pst", "pdt", "America/Los_Angeles"),
    ("aest", "aedt", "Australia/Sydney"), ("acst", "acdt", "Australia/Adelaide"), ("nzst", "nzdt", "Pacific/Auckland"),
)  # fmt: skip
OFFSET = r"[-+] ?\d{1,2}(?::?\d\d|[.,](?:0|5|75)0?)?"
UTC_IN_HEADER = re.compile(rf"(?<![a-z])(?:utc|gmt)(?![a-z])[ _(]*(?P<offset>{OFFSET})?(?P<rest> ?[-+:.]? ?\d)?")
REGION_IN_HEADER = re.compile(r"(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|US|Canada|Etc)/[\w/+-]+")
DASHES = str.maketrans("\u2212\u2013", "--")
UNKNOWN_ZONE = "has a time zone that is not recognised or has several meanings; give an offset such as"


@dataclass(frozen=True)
class Zone:
    """A fixed `offset`, or a `region` whose clocks change. Both where a name such as CET is written for either."""

    offset: timezone | None = None
    region: str | None = None


def parse_offset(text: str) -> timezone:
    """From +10, -0330, + 9:30 or +5.5. Raises `ValueError` if no clock is that far from UTC."""
    digits = re.sub("[ :]", "", text[1:]).replace(",", ".")
    hours, minutes = (digits, "0") if len(digits) <= 2 or "." in digits else (digits[:-2], digits[-2:])
    if float(hours) > 14 or int(minutes) > 59:
        raise ValueError(f"{UNKNOWN_ZONE} UTC+1")
    return timezone(timedelta(hours=float(hours), minutes=int(minutes)) * (-1 if text[0] == "-" else 1))


def named_offset(name: str) -> timezone:
    return timezone(timedelta(hours=ZONE_HOURS[name]))


def _offset_in_header(header: str) -> timezone | None:
    """The offset of a header such as time_utc or Time (UTC + 1)."""
    found = UTC_IN_HEADER.search(header.casefold().translate(DASHES))
    if found and found["rest"]:
        raise ValueError(f"{UNKNOWN_ZONE} UTC+1")
    return found and parse_offset(found["offset"] or "+0")


def zone_in_header(header: str) -> Zone:
    """An offset from UTC, or a name: CET/CEST, AEST, Europe/Berlin. Raises `ValueError` if it cannot be read."""
    if found := REGION_IN_HEADER.search(header):
        if found[0] not in zoneinfo.available_timezones():
            raise ValueError(f"{UNKNOWN_ZONE} UTC+1")
        return Zone(region=found[0])
    words = re.findall(r"[^\W\d_]{3,}", header.casefold())
    for standard, summer, region in REGIONS:
        if standard in words and summer in words:
            return Zone(region=region)
    if (offset := _offset_in_header(header)) is not None:
        return Zone(offset)
    if set(words).intersection(SEVERAL_MEANINGS):
        raise ValueError(f"{UNKNOWN_ZONE} UTC+1")
    name = next((word for word in words if word in ZONE_HOURS), None)
    regions = {standard: region for standard, _, region in REGIONS}
    return Zone(named_offset(name), regions.get(name)) if name else Zone()
