"""The user's function, under a name."""

import copy
import hashlib
import inspect
import io
import pickle
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from netsim.errors import GridclearError, InputError


class OwnFunction:
    """It pickles with its code, so that a worker needs no notebook, and changed code is not taken for the old."""

    def __init__(self, name: str, function: Callable[..., Any], source: bytes | None = None) -> None:
        self.name = name
        self.function = function
        self._source = _source_of(function) if source is None else source
        try:
            signature = inspect.signature(function)
            optional = {name for name, each in signature.parameters.items() if each.default is not each.empty}
            required = [name for name in signature.parameters if name not in optional - {"envelopes"}]
            self.takes_envelopes = len(required) > 1 and _accepts(signature, 2)
        except (TypeError, ValueError):
            signature = inspect.Signature()
            self.takes_envelopes = False
        if not (self.takes_envelopes or _accepts(signature, 1)):
            raise ValueError(f"{name} must take (community, envelopes), or (community) alone")

    def __call__(self, *arguments: Any) -> Any:
        return self._ask(self.function, *arguments)

    @property
    def learns(self) -> bool:
        return self._learn is not None

    def learn(self, happened: Any) -> None:
        """Tell it what came of an interval, if it or the object that it is a method of has a method `learn`."""
        if self._learn is not None:
            self._ask(self._learn, happened)

    def copied(self) -> "OwnFunction | None":
        """Return it with a copy of its object's attributes, or None if they cannot be copied."""
        try:
            return OwnFunction(self.name, copy.deepcopy(self.function), self._source)
        except Exception:
            return None

    def state(self) -> bytes | None:
        """Return a digest of all that it can keep between calls, or None if that cannot be pickled.

        That is its attributes, its class, its closure, and the variables of its own module that it names.
        """
        import cloudpickle

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, value: Any) -> str | None:
                """A case or a simulation that it looks at is no part of it."""
                return type(value).__name__ if type(value).__module__.startswith(("gridclear.", "cases.")) else None

        module = sys.modules.get(_module_of(self.function))
        leave_as_is = module is None or module.__name__ in cloudpickle.list_registry_pickle_by_value()
        try:
            if not leave_as_is:
                cloudpickle.register_pickle_by_value(module)
            Pickler(file := io.BytesIO()).dump(self.function)
            return hashlib.sha256(file.getvalue()).digest()
        except Exception:
            return None
        finally:
            if not leave_as_is:
                cloudpickle.unregister_pickle_by_value(module)

    @property
    def _learn(self) -> Callable[[Any], Any] | None:
        called = getattr(self.function, "func", self.function)
        learn = getattr(getattr(called, "__self__", called), "learn", None)
        return learn if callable(learn) else None

    def _ask(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except GridclearError:
            raise
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)[1:]
            own = [frame for frame in frames if frame.filename == frames[0].filename]
            place = f" in line {own[-1].lineno} of {Path(own[-1].filename).name}" if own else ""
            raise self.fault(f"it raised {type(error).__name__}{place}: {error}") from error

    def fault(self, cause: str) -> InputError:
        return InputError(f"the mechanism {self.name}: {cause}")

    def __str__(self) -> str:
        return self.name

    def __deepcopy__(self, memo: Any) -> "OwnFunction":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        try:
            return _unpickled, (self.name, cloudpickle.dumps(self.function), self._source)
        except (pickle.PicklingError, TypeError) as error:
            raise self.fault(f"it cannot be pickled, which workers and resuming need ({error})") from error


def _unpickled(name: str, function: bytes, source: bytes) -> OwnFunction:
    return OwnFunction(name, pickle.loads(function), source)


def _accepts(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def _module_of(function: Any) -> str:
    return getattr(getattr(function, "func", function), "__module__", "__main__")


def _source_of(function: Any) -> bytes:
    """A function of a module pickles as its name alone. One of a script or notebook pickles whole."""
    module = _module_of(function)
    with suppress(OSError, TypeError, KeyError, AttributeError):
        return b"" if module == "__main__" else Path(str(sys.modules[module].__file__)).read_bytes()
    return b""


class Untrained:
    """A copy of a mechanism as it starts, for a baseline. It also tells what the original has kept since.

    `earlier` is the copy that was made when a saved simulation started.
    """

    def __init__(self, mechanism: OwnFunction, earlier: OwnFunction | None = None) -> None:
        self.original = mechanism
        self.copy = earlier or mechanism.copied()
        self._state = mechanism.state()
        self._state_of_copy = self.copy and self.copy.state()

    def has_state(self) -> bool:
        """Say whether the original has changed, or may have."""
        return self._state is None or self.original.learns or self.original.state() != self._state

    def is_apart(self) -> bool:
        """Say whether the copy is as it was. If it is not, both share a state, such as a closure or a global."""
        return self.copy is not None and self._state_of_copy is not None and self.copy.state() == self._state_of_copy

    def for_baseline(self) -> OwnFunction | None:
        """Return a mechanism that may be shown anything, since the original shares no state with it."""
        return self.copy.copied() if self.copy is not None and self.is_apart() else None
