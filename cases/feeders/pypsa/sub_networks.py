"""Which buses of a PyPSA network are part of the feeder, and which generators hold their voltage."""

import networkx as nx
import pandas as pd

from cases.feeders.pypsa.components import Components
from cases.feeders.pypsa.inventory import ports_of
from netsim.errors import InputError

ELECTRIC_CARRIERS = ("ac", "", "electricity", "low voltage")


def electric_parts(components: Components) -> pd.Series:
    """Return the number of its sub-network for each bus of the feeder. The others lie beyond links, and are named."""
    buses, links = components.static("buses"), components.active("links")
    graph = nx.Graph()
    graph.add_nodes_from(buses.index)
    for kind in ("lines", "transformers"):
        graph.add_edges_from(components.active(kind)[["bus0", "bus1"]].to_numpy())
    numbers = {bus: number for number, part in enumerate(nx.connected_components(graph)) for bus in part}
    part = pd.Series(numbers).reindex(buses.index)
    is_electric = buses.carrier.astype(str).str.lower().isin(ELECTRIC_CARRIERS)
    is_kept = part.isin(part[is_electric])
    components.leave_out("buses", is_kept & ~is_electric, "the carrier of {}, which is taken as AC")
    # A battery or a fuel often has a bus to itself, whose carrier is left at AC.
    is_lone = ~part.duplicated(keep=False)
    is_linked = buses.index.isin(links[ports_of(links)].to_numpy().ravel())
    is_kept &= ~(is_lone & is_linked & (is_kept & ~is_lone).any())
    if not is_kept.any():
        raise InputError(f"{components.source}: no bus of this PyPSA network has the carrier AC")
    components.leave_out("buses", ~is_kept, "{}, outside the AC network")
    return part[is_kept]


def sources(components: Components, part: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Return the bus of each slack by its name, and that of each other generator that holds its voltage.

    These are PyPSA's rules: a sub-network's slack is its first generator with that control, or else its first of all.
    """
    generators = components.static("generators")
    generators = generators[generators.bus.isin(part.index)]
    unknown = ~generators.control.isin(["Slack", "PV", "PQ"])
    components.refuse("generators", unknown, "its control must be Slack, PV or PQ")
    ranked = generators.sort_values("control", key=lambda control: control != "Slack", kind="stable")
    slacks = ranked[~ranked.bus.map(part).duplicated()]
    holders = generators[(generators.control != "PQ") & ~generators.bus.isin(slacks.bus)]
    for name, bus in slacks.bus[slacks.control != "Slack"].items():
        components.notes.append(
            f"No generator of its sub-network has the control Slack, so as in PyPSA the first is the slack: {name}, "
            f"at bus {bus}."
        )
    idle = ~pd.concat([slacks.active, holders.active]).astype(bool)
    components.leave_out("generators", idle, "the voltage without {}, which PyPSA's pf() lets hold it though inactive")
    if len(slacks) > 1:
        phrase = "whether {} can each supply a sub-network alone, as its slack"
        components.leave_out("generators", pd.Series(True, slacks.index), phrase)

    links = components.active("links")
    is_unfed = ~part.isin(slacks.bus.map(part))
    slack_buses = slacks.bus
    if slacks.empty:
        bus = part.index[part == part.mode()[0]][0]
        components.notes.append(f"The network has no generator, so as in PyPSA its first bus is the slack: {bus}.")
        slack_buses, is_unfed = pd.Series({"slack": bus}), part != part[bus]
    cause = "only a link feeds its sub-network; add a Generator with the control Slack where the voltage is held"
    components.refuse("buses", is_unfed & part.index.isin(links[ports_of(links)].to_numpy().ravel()), cause)
    return slack_buses, holders.bus
