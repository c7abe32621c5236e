"""The columns of a generator."""

import numpy as np

from cases.mechanisms.devices import optional_number
from cases.tables import Column, Table
from markets.devices.generator import Generators

GENERATOR_COLUMNS = (
    optional_number("p_min_mw", "min_p_mw"),
    Column("p_max_mw", "number", minimum=0, aliases=("max_p_mw",)),
    optional_number("q_min_mvar", "min_q_mvar", minimum=None),
    optional_number("q_max_mvar", "max_q_mvar", minimum=None),
    optional_number("cost_quadratic"),
    Column("cost_per_mwh", "number"),
    optional_number("running_cost_per_hour"),
    optional_number("ramp_mw_per_hour"),
)
# Only for mechanisms that start and stop units.
COMMITMENT_COLUMNS = (optional_number("start_cost"), optional_number("stop_cost"))


def read_generators(table: Table) -> Generators:
    """A value per row. A blank is zero, or no ramp limit. The caller checks `p_max_mw` against the feeder's size."""
    names = [column.name for column in (*GENERATOR_COLUMNS, *COMMITMENT_COLUMNS)]
    given = {name: values.to_numpy(float) for name, values in table.frame.reindex(columns=names).items()}
    units = {name: np.nan_to_num(given[name], nan=np.inf if name == "ramp_mw_per_hour" else 0.0) for name in names}
    table.report(given["p_min_mw"] > given["p_max_mw"], "p_min_mw", "the minimum is above p_max_mw")
    crossed = units["q_min_mvar"] > units["q_max_mvar"]
    column = "q_min_mvar" if "q_min_mvar" in table.headers else "q_max_mvar"
    table.report(crossed, column, "q_min_mvar is above q_max_mvar; one left out is 0")
    return Generators(**units)
