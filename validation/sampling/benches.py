"""The bench for a feeder and its sites."""

import pandas as pd

from netsim.feeder import Feeder
from netsim.microgrid_connections import MicrogridConnection
from validation.circuit.grid import Grid
from validation.inputs import sites as names_and_buses
from validation.limits.connections import ConnectionLimits
from validation.limits.converters import ConverterLimits
from validation.limits.table import Limits
from validation.phases.choice import PhaseChoice, choose_phases
from validation.phases.limits import PhaseLimits
from validation.sampling.balanced_bench import BalancedBench
from validation.sampling.bench import Bench
from validation.sampling.phase_bench import PhaseBench


def bench_of(
    feeder: Feeder,
    sites: pd.Index,
    phases: PhaseChoice | None,
    source: str,
    connections: list[MicrogridConnection] | None = None,
    converters: ConverterLimits | None = None,
) -> Bench:
    """Without `phases`, it is in three phases if the feeder or the sites call for that."""
    engine = (phases or choose_phases(feeder, "phase" in sites.names)).engine
    if engine is not None:
        return PhaseBench(PhaseLimits(feeder, engine, sites, source, connections or (), converters))
    grid = Grid.from_feeder(feeder)
    further = [ConnectionLimits(grid, connections or ()), *([converters] if converters else [])]
    return BalancedBench(Limits(grid, further), *names_and_buses(pd.DataFrame(columns=sites)))  # type: ignore[arg-type]
