"""The taps and capacitor steps that a model's controls move. This runs in the engine's process."""

from dataclasses import dataclass
from typing import Any

from netsim.opendss.context import activated, assign, items_of, names_of, number_of, text_of


@dataclass(frozen=True)
class Tap:
    """Its position counts steps from the middle of its range, as OpenDSS does, but need not be whole."""

    element: str
    winding: int
    middle: float
    step: float

    def read(self, engine: Any) -> float:
        ratio = float(items_of(activated(engine, self.element), "taps")[self.winding - 1])
        return round((ratio - self.middle) / self.step, 8) + 0.0

    def move(self, engine: Any, position: float) -> None:
        assign(activated(engine, self.element), wdg=self.winding, tap=self.middle + self.step * position)


@dataclass(frozen=True)
class Bank:
    """Its position is the number of its steps that are switched in."""

    element: str
    steps: int

    def read(self, engine: Any) -> float:
        bank = activated(engine, self.element)
        return 0.0 if bank.IsOpen(1, 0) else float(items_of(bank, "states").count("1"))

    def move(self, engine: Any, position: float) -> None:
        bank = activated(engine, self.element)
        assign(bank, states=" ".join("1" if step < position else "0" for step in range(self.steps)))
        (bank.Close if position else bank.Open)(1, 0)


def changers_of(engine: Any) -> list[Tap | Bank]:
    found: list[Tap | Bank] = []
    transformers = {*names_of(engine, "transformer"), *names_of(engine, "autotrans")}
    for name in names_of(engine, "regcontrol"):
        control = activated(engine, name)
        label, winding = text_of(control, "transformer"), round(number_of(control, "tapwinding"))
        for element in sorted(transformers & {label, f"transformer.{label}", f"autotrans.{label}"}):
            assign(transformer := activated(engine, element), wdg=winding)
            low, high, count = (number_of(transformer, each) for each in ("mintap", "maxtap", "numtaps"))
            if count > 0 and high > low:
                found.append(Tap(element, winding, (low + high) / 2, (high - low) / count))
    banks = names_of(engine, "capacitor")
    for name in names_of(engine, "capcontrol"):
        if (element := f"capacitor.{text_of(activated(engine, name), 'capacitor')}") in banks:
            found.append(Bank(element, round(number_of(activated(engine, element), "numsteps"))))
    return list(dict.fromkeys(found))
