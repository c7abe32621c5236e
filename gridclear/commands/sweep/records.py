"""One run, reduced to the little that a sweep keeps of it.

A scheduler imports this module too, so all that is heavy is imported on first use.
"""

import pickle
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from gridclear.shadowing import claim_packages

if TYPE_CHECKING:
    from gridclear.results.result import Result

# Plain JSON: `rows`, one for each regime with the network-aware one last, its `participants` by column,
# `notes`, `not_judged` and `assumptions`.
Record = dict[str, Any]
# Raised when records gain something that is summed up, so that a resumed sweep does not count runs that lack it.
RECORD_FORMAT = 4
INFEASIBLE = "infeasible"
UNRESOLVED = "unresolved"
FAILED = "failed"


def perform(packed: bytes, expected_versions: Mapping[str, str]) -> Record:
    """What goes wrong with this run alone becomes its row."""
    claim_packages(warn=False)
    from cases.case import Case
    from gridclear.commands import run_and_compare
    from gridclear.contents.curtailment import curtailment_in
    from gridclear.contents.summary import plain, versions
    from netsim.errors import ConvergenceError, InfeasibleError, InputError

    for name, version in versions().items():
        if version != (expected := expected_versions.get(name)):
            raise InputError(f"a worker has {name} {version}, but the sweep has {expected}; install the same on both")
    keys, options = pickle.loads(packed)
    options = dict(options)
    try:
        with warnings.catch_warnings(action="ignore"):
            result = getattr(run_and_compare, options.pop("command"))(Case(**keys), **options)
    except InfeasibleError as error:
        return without_result(INFEASIBLE, str(error))
    except ConvergenceError as error:
        return without_result(UNRESOLVED, str(error))
    except InputError as error:
        return without_result(FAILED, str(error)) | {"refused": True}
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in a solver written in Rust is no `Exception`
        if isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from error
        return without_result(FAILED, f"gridclear failed unexpectedly ({type(error).__name__}: {error})")
    regimes = list(result.regimes.values()) or [result]
    record = {"rows": [_row(regime) for regime in regimes], "participants": curtailment_in(regimes[-1]).to_dict("list")}
    return dict(plain(record | {key: result.facts.get(key) for key in ("notes", "not_judged", "assumptions")}))


def without_result(verdict: str, cause: str) -> Record:
    return {"rows": [{"regime": None, "verdict": verdict, "cause": " ".join(cause.split())}], "notes": []}


def is_settled(record: Record) -> bool:
    """Return whether a second try would end the same. A solver may have stopped for lack of time or memory."""
    row = record["rows"][-1]
    return row["regime"] is not None or row["verdict"] == INFEASIBLE


def _row(result: "Result") -> dict[str, Any]:
    from gridclear.contents.figure_labels import envelope_extremes, numbers_of
    from gridclear.contents.summary import further_verdicts

    summary = result.facts
    hours = summary["settings"]["intervals"] * summary["settings"]["step_hours"]
    stages = {"": summary} | {f"{name}_": stage for name, stage in summary.get("stages", {}).items()}
    shares = [
        (stage["intervals_in_violation"] or 0) / result.tables.stored[f"{prefix}voltages"].count
        for prefix, stage in stages.items()
    ]
    return {
        "regime": summary["regime"],
        "verdict": result.verdict,
        "cause": "" if result.verdict == "safe" else " ".join([summary["headline"], *summary["refuted"]]),
        "hours_in_violation": round(hours * max(shares), 9),
        **numbers_of(summary),
        **envelope_extremes(summary),
        **further_verdicts(summary),
    }
