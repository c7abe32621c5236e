"""Units that stand outside a column's header: above or below the table, in another column, or in the column's cells.

A unit is applied only where the table leaves no choice of its column. Any other is kept as a doubt, which stops a run
whose result it would change.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from cases.tables.cells import TEXT, Cells
from cases.tables.columns import squash
from cases.tables.headers import Row, is_unit_cell, legend_entry
from cases.tables.sheet import NUMBER_START, Sheet
from cases.tables.units import Unit, bare_unit, states_unit, unit_in_header

UNIT_LABELS = frozenset({"unit", "units", "uom", "unitofmeasure", "einheit", "eenheid", "unité", "unite", "unidad"})
# As in "Values in kWh", "Unit: kWh" and "Consumption (kWh)".
ENDS_IN_UNIT = re.compile(r"(?:\bin |[:=#(\[]) ?([^\s:=(\[]+?)[)\].]*$", re.IGNORECASE)
NUMBER_WITH_UNIT = re.compile(r"([-+\u2212]?[.,]?\d[\d.,]*)\s*([^\d\s].{0,20})")
SAMPLE_TEXTS = 200
LONGEST_REMARK = 500


@dataclass(frozen=True)
class Mention:
    """A unit as it is written, and where. It is `stated` as the unit of values, and not just part of a remark.

    `column` is the position of the column that it stands over or beside.
    """

    text: str
    place: str
    stated: bool = False
    column: int | None = None

    @property
    def unit(self) -> Unit:
        unit = _unit_of(self.text)
        assert unit is not None
        return unit

    def __str__(self) -> str:
        return f"{self.unit.name} in {self.place}"


@dataclass(frozen=True)
class OutsideUnit:
    """What the table says of one column. `mixed` is the fault of a column whose rows are in several units."""

    applied: Mention | None = None
    doubts: tuple[Mention, ...] = ()
    mixed: str = ""


def find_outside_units(sheet: Sheet, headers: Mapping[int, str]) -> dict[int, OutsideUnit]:
    """`headers` has the columns that may hold quantities, each with the text that gives its own unit, if any.

    A unit that follows every number of a column is taken off its cells.
    """
    in_cells = {position: _take_from_cells(sheet, position, header) for position, header in headers.items()}
    numeric = {position: header for position, header in headers.items() if sheet.holds_numbers(position)}
    mentions = [*_in_remarks(sheet, numeric), *_in_columns(sheet, numeric)]
    if not mentions and not any(in_cells.values()):
        return {}
    unitless = [position for position, header in numeric.items() if not (in_cells[position] or states_unit(header))]
    in_headers = {unit_in_header(header) for header in numeric.values()}
    found = {}
    for position, header in numeric.items():
        own = [mention for mention in mentions if mention.column == position]
        if mixed := _mixed(sheet, position, own):
            found[position] = OutsideUnit(mixed=mixed)
        elif in_cells[position]:
            found[position] = OutsideUnit(None if states_unit(header) else in_cells[position])
        elif position not in unitless:
            others = [each for each in mentions if each.stated and each.column is None and each.unit not in in_headers]
            found[position] = OutsideUnit(doubts=_contradicting(unit_in_header(header), own + others))
        else:
            free = [each for each in mentions if each.stated and each.column is None]
            stated = own or (free if len(unitless) == 1 else [])
            # A unit of the kind that another column's header has may just as well be meant for that one.
            is_claimed = not own and any(_are_alike(each.unit, unit) for each in stated for unit in in_headers)
            if len({mention.unit for mention in stated}) == 1 and not is_claimed:
                found[position] = OutsideUnit(stated[0])
            else:
                found[position] = OutsideUnit(doubts=tuple({each.unit: each for each in mentions[::-1]}.values()))
    return found


def put_units_in_headers(sheet: Sheet, units: Mapping[int, str], given: str | None = None) -> None:
    """For a table whose headers must name their units. `units` has what each column's does name, or nothing.

    `given` is the user's word on all these columns. A doubt or a contradiction is left as a fault in the sheet.
    """
    outside = find_outside_units(sheet, {position: f"({unit})" for position, unit in units.items()})
    for position, unit in units.items():
        found = outside.get(position, OutsideUnit())
        if found.mixed:
            sheet.report_column(position, found.mixed)
        elif unit and given and bare_unit(unit) != bare_unit(given):
            sheet.report_column(position, f"the unit was given as {given}, which contradicts this header")
        elif unit and found.doubts and not given:
            sheet.report_column(position, contradiction(found.doubts))
        elif not unit and (settled := given or (found.applied and found.applied.unit.name)):
            sheet.headers[position] += f" ({settled})"
        elif not unit and found.doubts:
            sheet.report_column(
                position, f"the table says {found.doubts[0]}, which may or may not be its unit; give --unit"
            )


def contradiction(doubts: tuple[Mention, ...]) -> str:
    return f"the table also says {doubts[0]}, which contradicts this header; correct one of them"


def _unit_of(text: str) -> Unit | None:
    return bare_unit(text) or unit_in_header(text)


def _are_alike(unit: Unit, other: Unit | None) -> bool:
    """Whether both could be meant for one column. A price per kWh and an energy in kWh cannot."""
    return other is not None and {unit.kind, other.kind} in ({"power"}, {"energy"}, {"power", "energy"}, {"price"})


def _contradicting(unit: Unit | None, mentions: list[Mention]) -> tuple[Mention, ...]:
    return tuple(mention for mention in mentions if _are_alike(mention.unit, unit) and mention.unit != unit)


def _mixed(sheet: Sheet, position: int, own: list[Mention]) -> str:
    beside = [at for at in (position + 1, position - 1) if 0 <= at < len(sheet.headers)]
    for at in (at for at in beside if any(mention.place == f"column {sheet.label(at)}" for mention in own)):
        texts = sorted(set(sheet.cells[at].distinct()[1]) - {""})
        if len(set(map(_unit_of, texts))) > 1:
            return f"the rows are in several units ({', '.join(texts[:3])}); give all in one"
    return ""


def _take_from_cells(sheet: Sheet, position: int, header: str) -> Mention | None:
    """Cells that differ in their unit, or from the header's, stay as they are, and are faults where they are used."""
    cells = sheet.cells[position]
    first = next((str(text) for text in cells.texts[:SAMPLE_TEXTS] if NUMBER_START.match(text)), "")
    if not (found := NUMBER_WITH_UNIT.fullmatch(first)) or not (unit := bare_unit(found[2])):
        return None
    if unit.kind == "other" or (states_unit(header) and unit_in_header(header) != unit):
        return None
    numbers = []
    for text in cells.texts.tolist():
        parts = NUMBER_WITH_UNIT.fullmatch(text)
        is_alike = parts and parts[2].casefold() == found[2].casefold()
        if NUMBER_START.match(text) and not is_alike:
            return None
        numbers.append(parts[1] if parts and is_alike else text)
    sheet.cells[position] = Cells(cells.codes, np.array(numbers, TEXT))
    return Mention(found[2], "its cells", stated=True, column=position)


def _in_remarks(sheet: Sheet, numeric: Mapping[int, str]) -> Iterator[Mention]:
    for number, row in sheet.remarks.items():
        if legend_entry(row, sheet.headers):
            continue
        cells = {at: cell.strip() for at, cell in enumerate(row[:SAMPLE_TEXTS]) if cell.strip()}
        is_row_of_units = _is_row_of_units(cells, numeric)
        for at, cell in cells.items():
            unit = _unit_of(cell[:LONGEST_REMARK])
            mention = Mention(cell[:LONGEST_REMARK], f"row {number}")
            ending = ENDS_IN_UNIT.search(mention.text) if len(cells) == 1 else None
            if bare_unit(cell) and is_row_of_units and at in numeric:
                yield replace(mention, stated=True, column=at)
            elif bare_unit(cell) and (len(cells) == 1 or _is_labelled(row, sheet.remarks.get(number - 1, ()), at)):
                yield replace(mention, stated=True)
            elif ending and bare_unit(ending[1]):
                yield replace(mention, text=ending[1], stated=True)
            elif unit and unit.kind != "other":
                yield mention


def _is_row_of_units(cells: Mapping[int, str], numeric: Mapping[int, str]) -> bool:
    """A label with one unit, as in "Unit,kWh", only happens to stand over the second column."""
    over_numbers = [cell for at, cell in cells.items() if at in numeric]
    return all(map(is_unit_cell, over_numbers)) and len(over_numbers) > (0 in cells and 0 not in numeric)


def _is_labelled(row: Row, above: Row, at: int) -> bool:
    return any(squash(label) in UNIT_LABELS for label in (*row[max(at - 1, 0) : at], *above[at : at + 1]))


def _in_columns(sheet: Sheet, numeric: Mapping[int, str]) -> Iterator[Mention]:
    for position, cells in enumerate(sheet.cells):
        if position in numeric or sheet.holds_numbers(position):
            continue
        is_labelled = squash(sheet.headers[position]) in UNIT_LABELS
        texts = sorted(set((cells.texts if is_labelled else cells.texts[:SAMPLE_TEXTS]).tolist()) - {""})
        # Elsewhere, a lone W may as well be winter or west.
        texts = [text[:LONGEST_REMARK] for text in texts[:SAMPLE_TEXTS] if is_labelled or len(text) > 1]
        holds_units = is_labelled or all(map(bare_unit, texts))
        beside = next((at for at in (position - 1, position + 1) if holds_units and at in numeric), None)
        for text in texts:
            if (unit := _unit_of(text)) and (holds_units or unit.kind != "other"):
                stated = beside is not None or (holds_units and len(texts) == 1)
                yield Mention(text, f"column {sheet.label(position)}", stated, beside)
