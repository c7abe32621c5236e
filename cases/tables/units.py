"""The unit that a header gives its column."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

PREFIXES = {"": 1e-6, "k": 1e-3, "kilo": 1e-3, "m": 1.0, "mega": 1.0, "g": 1e3, "giga": 1e3}
WATTS = re.compile(
    r"(?<![^\W_])(?P<prefix>kilo|mega|giga|[kmg]?)(?:watts?|w)(?P<hours>[ _-]?hours?|[ ·*-]?h(?:rs?)?)?(?![^\W_])"
)
PREFIX_APART = re.compile(r"(?<=\b[kmg]) (?=wh?\b)|(?<=[\W_]k)_(?=wh?\b)")
PER = r"(?:[\s_]*/[\s_]*|[\s_]+(?:per|pro|je)[\s_]+)"
PER_BEFORE = re.compile(rf"{PER}$|^per[\s_]+$")
PER_AFTER = re.compile(rf"{PER}([^\s_)\]]+)")
PER_INTERVAL = re.compile(r"hh|half.*|interval|period|step|slot|\d+(min.*)?")
HUNDREDTHS = re.compile(
    r"(?:(?<![^\W_])(?:euro?|us)?(?:c|cts?|cents?|centimes?|p|pence|öre|øre|ore|rp|rappen|gr|grosz[ey]?"
    r"|pais[ae]|centavos?|c[eé]ntimos?|centesimi|fen|sen|kopecks?|kuru[sş])|¢)\.?(?:€|eur|\$)?"
    rf"[)\]]?(?:{PER}|[\s_]+)$"
)
THOUSANDTHS = re.compile(rf"(?<![^\W_])mills?[)\]]?(?:{PER}|[\s_]+)$")
# A unit that is run into the word before it, as in consumptionKwh.
RUN_IN = re.compile(r"(?<=[a-z])(?=[kKM]W|Per[A-Z]|[KM]w(?![a-gi-z]))|(?<=Per)(?=[A-Z])|(?i:(?<=[a-z]{3})(?=[km]wh))")
ONE_PER_ANOTHER = re.compile(r"[^\s/\d_]{1,8} ?/ ?[^\s/_]{1,8}")
# Power per installed power is what a profile should be.
RELATIVE = re.compile(r"(?<![a-z])(p\.?u|per.unit|normali[sz]ed|norm|relative|factor|share)(?![a-z])")
OTHER = re.compile(
    r"%|(?<![a-z])(percent|pct|[km]va|[km]?varh?|(mm)?btu|therms|kcal)(?![a-z])"
    r"|(?<=[(\[])(k?[av]|[kmg]?j|hp|ah)(?=[)\]])|(?<![a-z])[kmg]j(?![a-z])"
)


@dataclass(frozen=True)
class Unit:
    """One of it is `size` MW, MWh, or units of money per MWh. `in_hundredths` is for a price in small coin."""

    kind: Literal["power", "energy", "price", "other"]
    name: str
    size: float = 1.0
    in_hundredths: bool = False


def unit_in_header(header: str) -> Unit | None:
    """None where it names no unit, or a plain ratio such as kW/kWp."""
    header = unicodedata.normalize("NFKC", header)
    header = RUN_IN.sub(" ", header.replace("GBp", "pence"))
    text = PREFIX_APART.sub("", header.casefold())
    # What stands in brackets is the unit; elsewhere, it may be part of a name.
    for part in [*re.findall(r"[(\[]([^()\[\]]*)[)\]]", text)[::-1], text]:
        if RELATIVE.search(part):
            return None
        if matches := list(WATTS.finditer(part)):
            return _unit(part, matches)
    return Unit("other", other[0]) if (other := OTHER.search(text)) else None


def bare_unit(cell: str) -> Unit | None:
    """The unit of a cell that holds nothing else."""
    text = re.sub(r"(?i)^in ", "", cell.strip().strip("()[]"))
    folded = PREFIX_APART.sub("", unicodedata.normalize("NFKC", text).casefold())
    is_bare = WATTS.fullmatch(folded) or OTHER.fullmatch(folded) or ONE_PER_ANOTHER.fullmatch(folded)
    return unit_in_header(f"({text})") if is_bare else None


def states_unit(header: str) -> bool:
    """Whether it names a unit, or says that its values are a plain ratio."""
    text = header.casefold()
    return bool(unit_in_header(header) or RELATIVE.search(text) or WATTS.search(text))


def _unit(text: str, matches: list[re.Match[str]]) -> Unit | None:
    ratio = len(matches) > 1 and re.fullmatch(PER, text[matches[-2].end() : matches[-1].start()])
    found = matches[-2] if ratio else matches[-1]
    size, before, per = PREFIXES[found["prefix"]], text[: found.start()], PER_AFTER.match(text, found.end())
    name = f"{found['prefix'][:1].replace('m', 'M').replace('g', 'G')}W{'h' if found['hours'] else ''}"
    if per and not PER_INTERVAL.fullmatch(per[1]):
        if found["hours"] and per[1] in ("h", "hour"):
            return Unit("power", f"{name}/h", size)
        return None if per[1].removesuffix("p") == name.casefold() else Unit("other", f"{name}/{per[1]}")
    if found["hours"] and THOUSANDTHS.search(before):
        return Unit("price", f"mills per {name}", 0.001 / size, True)
    hundredths = bool(found["hours"] and HUNDREDTHS.search(before))
    if PER_BEFORE.search(before):
        if not found["hours"]:
            return Unit("other", f"per {name}")
        return as_price(Unit("energy", name, size, hundredths))
    return Unit("energy" if found["hours"] else "power", name, size, hundredths)


def as_price(energy: Unit) -> Unit:
    """A price per that unit of energy, which is also what a header such as price_kwh means."""
    if energy.in_hundredths:
        return Unit("price", f"hundredths (cents or pence) per {energy.name}", 0.01 / energy.size, True)
    return Unit("price", f"money per {energy.name}", 1 / energy.size)
