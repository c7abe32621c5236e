"""How a command ends. Scripts act on the exit status, so only a verdict may give 0 or 1."""

import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer

import gridclear
from gridclear.cli import terminal
from gridclear.shadowing import claim_packages

BAD_INPUT, NO_ANSWER, FAULT, INTERRUPTED = 2, 3, 4, 130
STATUS_OF_VERDICT = {"safe": 0, "violations": 1, "unresolved": NO_ANSWER}


def compute(command: str, *arguments: str | None, out: str | None, debug: bool, **options: Any) -> None:
    with guarded(debug):
        with terminal.progress() as progress:
            result = getattr(gridclear, command)(*arguments, out=out, progress=progress, **options)
        terminal.show_result(result, out)
    raise typer.Exit(STATUS_OF_VERDICT[result.verdict])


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
    except SystemExit:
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
