"""Local energy markets on distribution feeders, judged by AC power flow."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gridclear.shadowing import claim_packages
from gridclear.version import __version__ as __version__

if TYPE_CHECKING:
    from cases.case import Case, load_case
    from gridclear.commands.cases_and_init import cases, init
    from gridclear.commands.check import check
    from gridclear.commands.envelopes import envelopes
    from gridclear.commands.hosting import hosting
    from gridclear.commands.region import region
    from gridclear.commands.repair.command import repair
    from gridclear.commands.reproduce.command import reproduce
    from gridclear.commands.run_and_compare import compare, run
    from gridclear.commands.simulate import simulate
    from gridclear.commands.simulation.stepping import Simulation
    from gridclear.commands.sweep.command import sweep
    from gridclear.results.loading import load_result
    from gridclear.results.result import Result
    from markets.own.community import Clearing, Community
    from netsim.envelopes import Envelopes
    from netsim.errors import ConvergenceError, GridclearError, InfeasibleError, InputError
    from netsim.regions.region import Region

__all__ = [
    "Case",
    "Clearing",
    "Community",
    "ConvergenceError",
    "Envelopes",
    "GridclearError",
    "InfeasibleError",
    "InputError",
    "Region",
    "Result",
    "Simulation",
    "cases",
    "check",
    "compare",
    "envelopes",
    "hosting",
    "init",
    "load_case",
    "load_result",
    "region",
    "repair",
    "reproduce",
    "run",
    "simulate",
    "sweep",
]

# The solvers and power flows take seconds to import, so each name is imported when first used.
# No module may take one of these names: importing it would replace the function.
_HOMES = {
    "cases.case": ("Case", "load_case"),
    "gridclear.commands.region": ("region",),
    "gridclear.commands.cases_and_init": ("cases", "init"),
    "gridclear.commands.check": ("check",),
    "gridclear.commands.run_and_compare": ("compare", "run"),
    "gridclear.commands.envelopes": ("envelopes",),
    "gridclear.commands.hosting": ("hosting",),
    "gridclear.results.loading": ("load_result",),
    "gridclear.results.result": ("Result",),
    "gridclear.commands.repair.command": ("repair",),
    "gridclear.commands.reproduce.command": ("reproduce",),
    "gridclear.commands.simulate": ("simulate",),
    "gridclear.commands.simulation.stepping": ("Simulation",),
    "gridclear.commands.sweep.command": ("sweep",),
    "markets.own.community": ("Clearing", "Community"),
    "netsim.envelopes": ("Envelopes",),
    "netsim.errors": ("ConvergenceError", "GridclearError", "InfeasibleError", "InputError"),
    "netsim.regions.region": ("Region",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            claim_packages()
            globals()[name] = getattr(import_module(module), name)
            return globals()[name]
    raise AttributeError(f"module 'gridclear' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
