"""Keeping the dependencies' chatter off the user's terminal."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# Logging and warning filters are global: two threads restoring them out of order would leave them changed.
_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def quietly() -> Iterator[None]:
    """Silence logs and warnings, then restore the caller's set-up, which PyPSA overwrites with `basicConfig`."""
    with _ONE_AT_A_TIME, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        root = logging.getLogger()
        handlers, level, disabled = root.handlers[:], root.level, root.manager.disable
        logging.disable(logging.CRITICAL)
        try:
            yield
        finally:
            root.handlers[:] = handlers
            root.setLevel(level)
            logging.disable(disabled)
