"""The proof with one term dropped or changed at a time."""

import inspect
import sys
from types import ModuleType, SimpleNamespace
from unittest import mock

from validation.proof import box, enclosure, expansion, goals

MODULES = {"expansion": expansion, "enclosure": enclosure, "goals": goals, "box": box}
SOUND = SimpleNamespace(**MODULES)
# By module: a term as it stands, and what is left without it.
TERMS = {
    "expansion": [
        ("np.abs(self.slope).sum(axis=1) + self.rest", "np.abs(self.slope).sum(axis=1)"),
        ("np.abs(self.slope) + self.wobble", "np.abs(self.slope)"),
        ("size * other.rest + ", ""),
        ("other_size * self.rest + ", ""),
        (" + self.swing * other.swing", ""),
        ("size[:, None] * other.wobble + ", ""),
        (" + other_size[:, None] * self.wobble", ""),
        ("self.swing[:, None] * other.steepest + ", ""),
        (" + other.swing[:, None] * self.steepest", ""),
        ("self.rest + self.swing**2", "self.swing**2"),
        (" + self.swing**2 / least", ""),
        ("size - self.swing, np.nan", "size, np.nan"),
    ],
    "enclosure": [
        (" + np.abs(by_real + 1j * by_imaginary)", ""),
        ("np.abs(by_real - 1j * by_imaginary) + ", ""),
        (" - reaction[:, None] * shift.real", ""),
        ("power[:, None] * shift ", "0 * shift "),
        ("flow_swing + flow_rest", "flow_swing"),
        ("shift_swing + reach @ flow_rest", "shift_swing"),
        ("needed = flow * shift + ", "needed = "),
        (" + _bend(reaction, spread, shift)", ""),
        ("spread * shift + ", ""),
        (" + np.abs(reaction) * shift**2 / (2 * (1 - shift))", ""),
        ("flow + _bend_rate", "_bend_rate"),
        ("return spread + ", "return "),
        (" + np.abs(reaction) * np.arcsin(shift)", ""),
        ("shift[:, None] * gain + ", ""),
        (" + by_shift[:, None] * (reach @ gain)", ""),
        ("shift[:, None] * flow_size + ", ""),
        (" + by_shift[:, None] * shift_size", ""),
        ("reach @ (flow.rest / size)", "0 * scale"),
        ("reach @ (flow.wobble / size[:, None])", "0 * reach @ flow.wobble"),
        ("np.maximum(size - swing, 0)", "size"),
        ("size + swing", "size"),
        ("by_flow += (by_own * np.abs(self.reaction)) @ reach", "pass"),
        ("by_flow @ flow.rest + ", ""),
        ("gap @ flow.swing + ", ""),
        (" + by_own @ _bend(*reacting)", ""),
        ("by_flow @ flow.wobble + ", ""),
        ("(gap + carried", "(carried"),
        ("gap + carried + ", "gap + "),
        (" + (by_own * _bend_rate(*reacting)) @ reach", ""),
    ],
    "goals": [
        ("size - along - found.rest", "size - along"),
        ("size - along - found.rest", "size - found.rest"),
        ("np.hypot(size + along, across) + found.rest", "np.hypot(size + along, across)"),
        ("np.hypot(size + along, across)", "np.hypot(size, across)"),
        ("np.hypot(size + along, across)", "size + along"),
        ("across + found.rest, least", "across, least"),
        ("across + found.rest, least", "found.rest, least"),
        ("furthest + found.rest", "furthest"),
        (" / np.cos(part)", ""),
        (" - np.abs(turned.imag) * np.sin(spread)", ""),
        (" * np.cos(spread)", ""),
        ("> found.wobble", "> 0"),
    ],
}
MUTANTS = [(module, *change) for module, changes in TERMS.items() for change in changes]


def mutated(changed, term, left):
    """Copies of the modules that import one another. The real ones stay as they are."""
    copies = {}
    with mock.patch.dict(sys.modules):
        for name, module in MODULES.items():
            source = inspect.getsource(module)
            if name == changed:
                assert source.count(term) == 1, f"{term!r} must stand once in {name}.py"
                source = source.replace(term, left)
            copies[name] = sys.modules[module.__name__] = ModuleType(module.__name__)
            exec(compile(source, module.__file__, "exec"), vars(copies[name]))
    return SimpleNamespace(**copies)
