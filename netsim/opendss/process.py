"""Objects that live in a child process, so that a crash of OpenDSS cannot take the caller with it."""

import atexit
import contextlib
import importlib.util
import itertools
import os
import pickle
import platform
import subprocess
import sys
import threading
import weakref
from collections.abc import Callable
from typing import Any

from netsim.errors import GridclearError, InputError

# Every request and answer is one pickle. The child gets the caller's import path, and none from its working folder.
START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); from netsim.opendss.child import serve; serve()"
)
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class CrashError(GridclearError):
    """The engine's process ended in the middle of a request."""


class Child:
    def __init__(self) -> None:
        if importlib.util.find_spec("dss") is None:
            raise InputError(
                "an OpenDSS feeder needs dss-python, which is not installed. It comes with gridclear where it has a "
                f"wheel; this is {platform.system()} on {platform.machine()}. Try: pip install 'dss-python<0.16'"
            )
        kept = {name: value for name, value in os.environ.items() if not name.startswith("DSS_")}
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-B", "-c", START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=kept | ONE_THREAD,
        )
        self.owner, self.forgotten, self._lock = os.getpid(), list[int](), threading.Lock()
        self._send(sys.path)

    @property
    def usable(self) -> bool:
        return self.owner == os.getpid() and self.process.poll() is None

    def ask(self, key: int, action: Any, arguments: tuple[Any, ...]) -> Any:
        assert self.process.stdout
        with self._lock:
            try:
                self._send((key, action, arguments, [self.forgotten.pop() for _ in range(len(self.forgotten))]))
                failed, answer = pickle.load(self.process.stdout)
            except (EOFError, OSError, ValueError, pickle.UnpicklingError) as error:
                self.stop()
                raise CrashError(f"the OpenDSS engine crashed (exit status {self.process.returncode})") from error
            except BaseException:
                # An answer that was left in the pipe would be taken for that of the next request.
                self.stop()
                raise
        if failed:
            raise answer
        return answer

    def stop(self) -> None:
        if self.owner == os.getpid():
            self.process.kill()
            self.process.wait()
            for pipe in filter(None, (self.process.stdin, self.process.stdout)):
                with contextlib.suppress(OSError):
                    pipe.close()

    def _send(self, message: Any) -> None:
        assert self.process.stdin
        self.process.stdin.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
        self.process.stdin.flush()


_running: list[Child] = []
_starting = threading.Lock()
_keys = itertools.count()


def shared_child() -> Child:
    """One serves all models, since starting it costs as much as hundreds of power flows."""
    with _starting:
        if not (_running and _running[0].usable):
            stop_child()
            _running.append(Child())
        return _running[0]


@atexit.register
def stop_child() -> None:
    while _running:
        _running.pop().stop()


class Remote:
    """The object that `make(*arguments)` gives in the child. It lives as long as this handle."""

    def __init__(self, make: Callable[..., Any], *arguments: Any) -> None:
        self._child, self._key = shared_child(), next(_keys)
        weakref.finalize(self, self._child.forgotten.append, self._key)
        self._child.ask(self._key, make, arguments)

    def call(self, method: str, *arguments: Any) -> Any:
        return self._child.ask(self._key, method, arguments)
