"""Which buses of a PyPSA network are part of the feeder, and which generators hold their voltage."""

import networkx as nx
import pandas as pd

from cases.feeders.pypsa.components import Components, varies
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
    _name_default_slacks(components, slacks, part)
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


def _name_default_slacks(components: Components, slacks: pd.DataFrame, part: pd.Series) -> None:
    """A plant that is the slack by default holds the very voltage that it would raise, which hides a violation.

    PyPSA's optimiser writes its default into the control, so after it nobody can tell whether the user chose.
    """
    slacks = slacks[(slacks.control != "Slack") | components.is_optimised]
    for name, bus in slacks.bus.items():
        components.notes.append(
            f"The slack is {name}, which holds the voltage of bus {bus}. As in PyPSA, that is the generator with the "
            "control Slack, or else the first."
        )
    kv = components.static("buses").v_nom[part.index]
    is_below_the_top = slacks.bus.map(kv < kv.groupby(part).transform("max")).astype(bool)
    follows_weather = varies(components.in_time("generators", "p_max_pu", slacks.index))
    phrase = "the voltages with another slack than {}, which looks like a plant and not like the grid"
    components.leave_out("generators", is_below_the_top | follows_weather, phrase)
