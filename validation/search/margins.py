"""The feeder's margins as coordinates of the judge's boxes."""

import numpy as np
import pandas as pd

from netsim.element_tables import flags, in_service, numbers
from netsim.names import Identifier, identifier
from netsim.opendss.outline import is_opendss
from validation.circuit.own_power import POWER_TABLES
from validation.engines.protocol import Engine
from validation.points import Coordinates

Element = tuple[str, Identifier]


def deviating_elements(engine: Engine) -> dict[Element, float]:
    """Return each source, load and plant that has a margin, with how far it may deviate either way."""
    margins = engine.feeder.margins
    found = dict.fromkeys(_sources(engine), margins.slack_vm_pu) if margins.slack_vm_pu else {}
    for table in POWER_TABLES:
        if share := margins.share_of(table):
            rows = in_service(engine.feeder.net, table)
            has_power = (numbers(rows, "scaling") != 0) & ~flags(rows, "slack", False)
            found |= {(table, identifier(id_)): share for id_ in rows.index[has_power]}
    return found


def deviation_table(engine: Engine, coordinates: Coordinates, times: pd.DatetimeIndex, at: np.ndarray) -> pd.DataFrame:
    """Say how far each element stands from its forecast at a point of each interval. `at` is by coordinates."""
    net = engine.feeder.net
    sources = set(_sources(engine))
    is_source = np.array([element in sources for element in coordinates.elements], bool)
    names = [net[table].name[id_] if is_opendss(net) else f"{table} {id_}" for table, id_ in coordinates.elements]
    columns = {
        "time": times.repeat(len(names)),
        "element": np.tile(np.array(names, object), len(times)),
        "table": np.tile(np.array([table for table, _ in coordinates.elements], object), len(times)),
        "deviation": (coordinates.split(at)[2] * np.where(is_source, 1, 100)).ravel() + 0.0,
        "unit": np.tile(np.where(is_source, "pu", "%").astype(object), len(times)),
    }
    return pd.DataFrame(columns)


def _sources(engine: Engine) -> list[Element]:
    """In pandapower, the slacks of one node are one source."""
    net = engine.feeder.net
    if is_opendss(net):
        return [("ext_grid", int(id_)) for id_ in net.ext_grid.index]
    generators = in_service(net, "gen")
    slacks = {"ext_grid": in_service(net, "ext_grid"), "gen": generators[flags(generators, "slack", False)]}
    first: dict[int | None, Element] = {}
    for table, rows in slacks.items():
        for id_, bus in rows.bus.items():
            first.setdefault(engine.source_at(bus), (table, identifier(id_)))
    return [element for source, element in first.items() if source is not None]
