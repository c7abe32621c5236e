"""The keys of a case under another mechanism: the same community, as far as that has a place for it."""

from collections.abc import Iterator
from typing import Any, get_args

from cases.keys import Section, spell_key
from cases.mechanisms import LEFT_OUT, find_mechanism
from cases.mechanisms.devices import DEVICES, FLEXIBLE_LOADS
from cases.mechanisms.generators import COMMITMENT_COLUMNS
from cases.mechanisms.own import own_positions, without_columns
from cases.tables.columns import squash
from cases.tables.sheet import Sheet
from netsim.errors import InputError

OWN = "own"
LOSS_KEYS = ("tariff.loss_per_mwh", "envelopes.loss_scenarios")
# Keys that a mechanism's sections have, but that it refuses or ignores.
UNUSED_KEYS = {
    "envelope-trading": (),
    "energy-sharing": (*LOSS_KEYS, "negotiation.censoring"),
    "dispatch": (*LOSS_KEYS, "negotiation"),
    OWN: (
        *LOSS_KEYS,
        "negotiation",
        "partners",
        "envelopes.revenue",
        "envelopes.balanced_regime",
        "envelopes.commitments",
    ),
}
# Without one of these, or the size of a registered device, the community or its network is another.
PHYSICAL = {
    "generators", "turbines", "storage", "microgrids", "soft_open_points", "open_branches", "added_feeders",
    "shiftable_share", "p_max_mw", "exchange_limit_mw",
}  # fmt: skip
# Without one of these, its bills look lower than those of a mechanism that charges it.
FEES = {"fee_per_mwh", "fee_per_mwh_per_distance"}


def switched(keys: dict[str, Any], old: Any, new: Any) -> tuple[dict[str, Any], tuple[str, ...]]:
    """`keys` are those of the mechanism `old`. The notes say what was dropped, and what was assumed."""
    keys = {**keys, "mechanism": new}
    dropped = list[str]()
    if (other := find_mechanism(old).keys.OTHER_NAME) in keys:
        keys["participants"] = keys.pop(other)
    if (other := find_mechanism(new).keys.OTHER_NAME) in keys:
        del keys[other]
        dropped.append(other)
    notes = list(_assume(keys, old, new))
    if isinstance(sheet := keys.get("participants"), Sheet):
        keys["participants"] = _with_known_columns(sheet, old, new, dropped)
    if _kind(new) == "dispatch" and isinstance(sheet := keys.get("generators"), Sheet):
        starts = {spelling: column.name for column in COMMITMENT_COLUMNS for spelling in column.spellings()}
        lost = {at: starts[squash(header)] for at, header in enumerate(sheet.headers) if squash(header) in starts}
        keys["generators"] = without_columns(sheet, list(lost))
        dropped += lost.values()
    charged = {name for name in FEES if keys.get(name)}
    keys = _known(keys, new, "", dropped)
    # A battery or a generator that is left out stands idle. A load that is left out would flatter the feeder.
    if loads := [column.name for column in FLEXIBLE_LOADS.columns if column.name in dropped]:
        raise InputError(
            f"{keys['participants'].source}: {new} has no place for {' or '.join(loads)}, since it clears each "
            "interval by itself; delete that column, or choose another mechanism"
        )
    essential = PHYSICAL | charged | {column.name for reader in DEVICES for column in reader.columns[:1]}
    if physical := [name for name in dropped if name in essential]:
        notes.append(f"{LEFT_OUT}the case's {', '.join(physical)}, for which {new} has no place.")
    if unused := [name for name in dropped if name not in essential]:
        notes.append(f"Not used by this mechanism: the case's {', '.join(unused)}.")
    return keys, tuple(notes)


def takes_key(mechanism: Any, dotted: str) -> bool:
    names = [spell_key(name) for name in str(dotted).split(".")]
    unused = UNUSED_KEYS.get(_kind(mechanism), LOSS_KEYS)
    model: type[Section] | None = find_mechanism(mechanism).keys
    for depth, name in enumerate(names, 1):
        if model is None or model.model_config.get("extra") == "allow":
            break
        if name not in model.model_fields or ".".join(names[:depth]) in unused:
            return False
        annotation = model.model_fields[name].annotation
        kinds = (kind for kind in (annotation, *get_args(annotation)) if isinstance(kind, type))
        model = next((kind for kind in kinds if issubclass(kind, Section)), None)
    return True


def _kind(mechanism: Any) -> str:
    return mechanism if isinstance(mechanism, str) else OWN


def _assume(keys: dict[str, Any], old: Any, new: Any) -> Iterator[str]:
    """Fill in the terms that have a default, and say so."""
    tariff = keys.get("tariff")
    if _kind(new) == "flexibility-trading" and tariff and "sell_per_mwh" in tariff:
        keys["tariff"] = {"wholesale_per_mwh": tariff["sell_per_mwh"]} | tariff
        yield "Unless tariff.wholesale_per_mwh is set, the operator's wholesale price is the sale price."
    if _kind(old) == "flexibility-trading" and tariff and "mean_cap_per_mwh" in tariff and "buy_per_mwh" not in tariff:
        keys["tariff"] = {"buy_per_mwh": tariff["mean_cap_per_mwh"]} | tariff
        yield "Unless tariff.buy_per_mwh is set, the purchase price is the operator's cap, all day."
    if _kind(new) == "energy-sharing":
        keys["curtail"] = True


def _known(keys: dict[str, Any], mechanism: Any, prefix: str, dropped: list[str]) -> dict[str, Any]:
    known = {}
    for name, value in keys.items():
        if not takes_key(mechanism, prefix + name):
            dropped.append(prefix + name)
        else:
            known[name] = _known(value, mechanism, f"{prefix}{name}.", dropped) if type(value) is dict else value
    return known


def _with_known_columns(sheet: Sheet, old: Any, new: Any, dropped: list[str]) -> Sheet:
    before = _spellings(old)
    after = _spellings(new)
    headers = [squash(header) for header in sheet.headers]
    lost = {at: before[header] for at, header in enumerate(headers) if header in before}
    if _kind(old) == OWN and _kind(new) != OWN:
        lost |= {at: sheet.headers[at] for at in own_positions(sheet)}
    lost = {at: name for at, name in lost.items() if headers[at] not in after}
    dropped += [name for at, name in lost.items() if set(sheet.cells[at].texts) - {"", "0", "0.0"}]
    return without_columns(sheet, list(lost))


def _spellings(mechanism: Any) -> dict[str, str]:
    """Return the name of the column that each header stands for."""
    return {spelling: column.name for column in find_mechanism(mechanism).columns() for spelling in column.spellings()}
