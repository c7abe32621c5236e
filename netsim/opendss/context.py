"""A fresh engine, a checked script run in it, and the reading and setting of its elements.

This runs in the engine's process.
"""

import re
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from netsim.errors import GridclearError

CONTROLS_NEVER_REST = 485
CONTROLS_OFF, STATIC_CONTROLS, TIMED_CONTROLS = -1, 0, 2
SLOW_CONTROLS = ("regcontrol", "capcontrol")
INVERTER_CONTROLS = ("invcontrol", "expcontrol")
DISPATCHERS = ("storagecontroller", "gendispatcher", "espvlcontrol")
PROTECTION = ("fuse", "relay", "recloser")
CONTROLS = (*SLOW_CONTROLS, *INVERTER_CONTROLS, *DISPATCHERS, "upfccontrol")
# OpenDSS reports these for a line with no rating. Every rating that the script gives is moved by a hair, which tells
# a given 400 A from the default however it is handed down: by a line code, a geometry, a wire, `like` or `%normal`.
DEFAULT_NORMAL_AMPS, DEFAULT_EMERGENCY_AMPS = 400.0, 600.0
HAIR = 1 + 1e-10
GIVEN_AMPS = re.compile(r""" (normamps|emergamps)=(?:[\[("'{]([\w\s.,+\-*/^]+)[\])"'}]|([\w.+\-]+))(?= \S+=|$)""")


class LineError(GridclearError):
    """Its arguments are the position of a line that the engine refuses, and the engine's reason."""


def new_engine(owner: object) -> Any:
    """It is freed together with its owner."""
    from dss import DSS

    DSS.AllowChangeDir = False
    engine = DSS.NewContext()
    engine.AllowDOScmd = engine.AllowEditor = engine.AllowChangeDir = engine.AllowForms = False
    weakref.finalize(owner, _free, engine).atexit = False
    return engine


def _free(engine: Any) -> None:
    """dss-python keeps every engine in two registries of its own, at 1.5 MB each."""
    engine.ClearAll()
    api = engine._api_util
    engine._ctx_to_dss.pop(api.ctx, None)
    api._ctx_to_util.pop(api.ctx, None)


def run_script(engine: Any, lines: Sequence[str]) -> None:
    from dss import DSSException

    for position, line in enumerate(lines):
        try:
            engine.Text.Command = GIVEN_AMPS.sub(_moved_by_a_hair, line)
        except DSSException as error:
            # Controls that hunt here will do so again when they are judged.
            if error.args[0] != CONTROLS_NEVER_REST:
                raise LineError(position, " ".join(str(error.args[1]).split())[:300]) from None


def _moved_by_a_hair(given: re.Match[str]) -> str:
    return f" {given[1]}=({given[2] or given[3]} {HAIR!r} *)"


def names_of(engine: Any, *kinds: str) -> list[str]:
    """The full names of the enabled elements of these classes."""
    names = []
    for kind in kinds:
        engine.ActiveCircuit.SetActiveClass(kind)
        if engine.ActiveClass.Count:
            names += [f"{kind}.{name}" for name in engine.ActiveClass.AllNames]
    return [name for name in names if activated(engine, name).Enabled]


def activated(engine: Any, name: str) -> Any:
    """The engine has one active element at a time, so this is good only until the next is asked for."""
    engine.ActiveCircuit.SetActiveElement(name)
    return engine.ActiveCircuit.ActiveCktElement


def activated_object(engine: Any, name: str) -> Any:
    """As `activated`, also for what has no terminals, such as a shape or a line code."""
    kind, _, label = name.partition(".")
    engine.ActiveCircuit.SetActiveClass(kind)
    engine.ActiveClass.Name = label
    return engine.ActiveCircuit.ActiveDSSElement


def disable(engine: Any, names: Sequence[str]) -> None:
    for name in names:
        activated(engine, name).Enabled = False


@contextmanager
def disabled(engine: Any, *kinds: str) -> Iterator[None]:
    names = names_of(engine, *kinds)
    disable(engine, names)
    yield
    for name in names:
        activated(engine, name).Enabled = True


def option(engine: Any, name: str) -> str:
    engine.Text.Command = f"get {name}"
    return str(engine.Text.Result).strip().lower()


def text_of(element: Any, name: str) -> str:
    return str(element.Properties(name).Val).lower()


def number_of(element: Any, name: str) -> float:
    return float(element.Properties(name).Val or 0)


def flag_of(element: Any, name: str) -> bool:
    return text_of(element, name).startswith(("y", "t"))


def items_of(element: Any, name: str) -> list[str]:
    return re.findall(r"[^\s,\[\]()]+", text_of(element, name))


def assign(element: Any, **values: Any) -> None:
    for name, value in values.items():
        element.Properties(name).Val = str(value)
