"""How a command ends. Scripts act on the exit status, so only a verdict may give 0 or 1."""

import gc
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, Any

import typer

import gridclear
from gridclear.cli import terminal
from gridclear.cli.options import parse_assignments
from gridclear.cli.progress_display import showing_progress
from gridclear.shadowing import claim_packages

if TYPE_CHECKING:
    from gridclear.contents.contents import Contents

BAD_INPUT, NO_ANSWER, FAULT, INTERRUPTED = 2, 3, 4, 130
UNEXPLAINED_DIFFERENCE = 1
STATUS_OF_VERDICT = {"safe": 0, "violations": 1, "unresolved": NO_ANSWER}


def compute(command: str, flags: dict[str, Any]) -> None:
    """`flags` are a command's `locals()`, named as the keywords of its Python function."""
    keywords = {name: value for name, value in flags.items() if name not in ("command", "debug", "assignments")}
    with guarded(flags["debug"]):
        if "assignments" in flags:
            keywords["set"] = parse_assignments(flags["assignments"])
        with showing_progress() as progress:
            result = _imported(command)(progress=progress, **keywords)
        status = conclude(result, flags["out"])
    raise typer.Exit(status)


def _imported(command: str) -> Callable[..., "Contents"]:
    """What the libraries make as they load is there to stay, so the garbage collector need never search it."""
    if "pandapower" in sys.modules:
        return getattr(gridclear, command)
    gc.disable()
    try:
        function = getattr(gridclear, command)
        import_module("pandapower")
        return function
    finally:
        gc.freeze()
        gc.enable()


def conclude(result: "Contents", out: str | None) -> int:
    """Show the result, and return the exit status."""
    # Imported here, so that --help loads no pandas.
    from gridclear.cli.figures import show

    show(result, out)
    return STATUS_OF_VERDICT[result.verdict] or UNEXPLAINED_DIFFERENCE * bool(result.facts.get("unexplained"))


@contextmanager
def guarded(debug: bool) -> Iterator[None]:
    """Turn any error into one message and its exit status."""
    try:
        claim_packages(warn=False)
        with warnings.catch_warnings():
            if not debug:
                # All that a user must know is in the result's notes; the rest is the dependencies' chatter.
                warnings.simplefilter("ignore")
            yield
    except (SystemExit, typer.BadParameter):
        raise
    except BaseException as error:  # a panic in a solver written in Rust is no `Exception`
        if debug:
            terminal.warn(traceback.format_exc())
        status, message = _explain(error)
        terminal.warn(message)
        raise typer.Exit(status) from error


def _explain(error: BaseException) -> tuple[int, str]:
    from netsim.errors import GridclearError, InputError

    # A Ctrl-C during an import or inside a library can arrive wrapped in another error.
    if isinstance(error, KeyboardInterrupt) or isinstance(error.__cause__ or error.__context__, KeyboardInterrupt):
        return INTERRUPTED, "Interrupted."
    if isinstance(error, GridclearError):
        return BAD_INPUT if isinstance(error, InputError) else NO_ANSWER, f"Error: {error}"
    if isinstance(error, MemoryError):
        return FAULT, "Error: out of memory, so there is no verdict; try fewer intervals at a time."
    return FAULT, (
        f"Error: gridclear failed unexpectedly, so there is no verdict ({type(error).__name__}: {error}). "
        "Run it again with --debug for the traceback."
    )
