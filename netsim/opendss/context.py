"""A fresh engine, and a checked script run in it. This runs in the engine's process."""

import re
from collections.abc import Sequence
from typing import Any

from netsim.errors import GridclearError

CONTROLS_NEVER_REST = 485
CONTROLS_OFF, STATIC_CONTROLS = -1, 0
# OpenDSS reports 400 A for a line with no rating. Every rating that the script gives is moved by a hair, which tells
# a given 400 A from that default however it is handed down: by a line code, a geometry, a wire or `like`.
DEFAULT_AMPS, HAIR = 400.0, 1 + 1e-10
GIVEN_AMPS = re.compile(r""" normamps=(?:[\[("'{]([\w\s.,+\-*/^]+)[\])"'}]|([\w.+\-]+))(?= \S+=|$)""")


class LineError(GridclearError):
    """Its arguments are the position of a line that the engine refuses, and the engine's reason."""


def new_context() -> Any:
    from dss import DSS

    DSS.AllowChangeDir = False
    engine = DSS.NewContext()
    engine.AllowDOScmd = engine.AllowEditor = engine.AllowChangeDir = engine.AllowForms = False
    return engine


def built(lines: Sequence[str]) -> Any:
    from dss import DSSException

    engine = new_context()
    for position, line in enumerate(lines):
        try:
            engine.Text.Command = GIVEN_AMPS.sub(lambda given: f" normamps=({given[1] or given[2]} {HAIR!r} *)", line)
        except DSSException as error:
            # Controls that hunt here will do so again when they are judged.
            if error.args[0] != CONTROLS_NEVER_REST:
                raise LineError(position, " ".join(str(error.args[1]).split())[:300]) from None
    return engine


def names_of(engine: Any, kind: str) -> list[str]:
    """The full names of the enabled elements of a class."""
    circuit = engine.ActiveCircuit
    circuit.SetActiveClass(kind)
    names = [f"{kind}.{name}" for name in engine.ActiveClass.AllNames] if engine.ActiveClass.Count else []
    return [name for name in names if activated(engine, name).Enabled]


def activated(engine: Any, name: str) -> Any:
    """The engine has one active element at a time, so this is good only until the next is asked for."""
    engine.ActiveCircuit.SetActiveElement(name)
    return engine.ActiveCircuit.ActiveCktElement


def text_of(element: Any, name: str) -> str:
    return str(element.Properties(name).Val).lower()


def number_of(element: Any, name: str) -> float:
    return float(element.Properties(name).Val or 0)


def items_of(element: Any, name: str) -> list[str]:
    return re.findall(r"[^\s,\[\]()]+", text_of(element, name))


def assign(element: Any, **values: Any) -> None:
    for name, value in values.items():
        element.Properties(name).Val = str(value)
