"""The loop that answers requests in the engine's process."""

import os
import pickle
import signal
import sys
from typing import Any

from netsim.errors import GridclearError


def serve() -> None:
    # The engine prints some of its messages, which must not end up among the answers.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _forbid_writing()
    objects: dict[int, Any] = {}
    while True:
        try:
            key, action, arguments, forgotten = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        for old in forgotten:
            objects.pop(old, None)
        pickle.dump(_answer(objects, key, action, arguments), answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()


def _answer(objects: dict[int, Any], key: int, action: Any, arguments: tuple[Any, ...]) -> tuple[bool, Any]:
    try:
        if isinstance(action, str):
            return False, getattr(objects[key], action)(*arguments)
        objects[key] = action(*arguments)
    except GridclearError as error:
        return True, error
    except Exception as error:
        return True, GridclearError(f"the OpenDSS engine failed ({type(error).__name__}: {error})")
    return False, None


def _forbid_writing() -> None:
    """A second line of defence behind the reader, where the system has one. A crash leaves no core file either."""
    if sys.platform != "win32":
        import resource

        for limit in (resource.RLIMIT_FSIZE, resource.RLIMIT_CORE):
            resource.setrlimit(limit, (0, 0))
