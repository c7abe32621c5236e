"""The proof with one term dropped or changed at a time."""

import inspect
import sys
from types import ModuleType, SimpleNamespace
from unittest import mock

from validation.proof import (
    box,
    enclosure,
    expansion,
    node_power,
    outline,
    radial_sizes,
    sparse_enclosure,
    steps,
    sweep,
    tree,
)

# Each imports only those before it.
MODULES = {
    module.__name__.rpartition(".")[2]: module
    for module in (expansion, enclosure, sparse_enclosure, box, outline, tree, node_power, sweep, radial_sizes, steps)
}
SOURCES = {name: inspect.getsource(module) for name, module in MODULES.items()}
SOUND = SimpleNamespace(**MODULES)
# By module: a term as it stands, and what is left without it.
TERMS = {
    "expansion": [
        ("np.abs(self.slope).sum(axis=1) + self.error", "np.abs(self.slope).sum(axis=1)"),
        ("np.abs(self.slope) + self.slope_error", "np.abs(self.slope)"),
        ("size * other.error + ", ""),
        ("other_size * self.error + ", ""),
        (" + self.radius * other.radius", ""),
        ("size[:, None] * other.slope_error + ", ""),
        (" + other_size[:, None] * self.slope_error", ""),
        ("self.radius[:, None] * other.steepest + ", ""),
        (" + other.radius[:, None] * self.steepest", ""),
        ("self.error + self.radius**2", "self.radius**2"),
        (" + self.radius**2 / least", ""),
        ("size - self.radius, np.nan", "size, np.nan"),
    ],
    "enclosure": [
        (" + np.abs(by_real + 1j * by_imaginary)", ""),
        ("np.abs(by_real - 1j * by_imaginary) + ", ""),
        (" - reaction[:, None] * shift.real", ""),
        ("= power[:, None] * shift ", "= 0 * shift "),
        ("linear_current + current_error", "linear_current"),
        ("linear_shift + shift_gain @ remainder", "linear_shift"),
        ("needed = current * shift + ", "needed = "),
        (" + curvature(reaction, spread, shift, across)", ""),
        ("spread * shift + ", ""),
        (" + np.abs(reaction) * across**2 / (2 * (1 - shift))", ""),
        ("current + curvature_rate", "curvature_rate"),
        ("return spread + ", "return "),
        (" + np.abs(reaction) * np.arcsin(np.minimum(shift, across / (1 - shift)))", ""),
        ("shift[:, None] * gain + ", ""),
        (" + by_shift[:, None] * shift_gain", ""),
        ("shift[:, None] * current_size + ", ""),
        (" + by_shift[:, None] * shift_size", ""),
        ("transfer_size @ (self.current.error / np.abs(voltage[:, 0]))", "0 * scale"),
        ("transfer_size @ (self.current.slope_error /", "0 * transfer_size @ (self.current.slope_error /"),
        ("size - radius", "size"),
        ("size + radius", "size"),
        ("size - along - error", "size - along"),
        ("size - along - error", "size - error"),
        ("np.hypot(size + along, across) + error", "np.hypot(size + along, across)"),
        ("np.hypot(size + along, across)", "np.hypot(size, across)"),
        ("np.hypot(size + along, across)", "size + along"),
        (" + self.source_shift[ports]", ""),
        ("by_current += (by_own * np.abs(centre.reaction)) @ coupling_size", "pass"),
        ("by_current @ current.error + ", ""),
        ("gap @ current.radius + ", ""),
        (" + by_own @ curvature(*reacting)", ""),
        ("by_current @ current.slope_error + ", ""),
        ("(gap + carried", "(carried"),
        ("gap + carried + ", "gap + "),
        (" + by_shift @ coupling_size", ""),
        # These are needed where reactive power, a load or a source moves.
        ("by_imaginary @ added.imag if", "0 if"),
        (" - power[:, None] * source_shift", ""),
        (" + reaction[:, None] * source_shift.real", ""),
        ("current_slope.conj() + source_shift", "current_slope.conj()"),
        ("slope += model.source_phasors[phasors] @ self.source_pu", "pass"),
        ("radius += np.abs(model.source_phasors) @ np.abs(self.source_pu).sum(axis=1)", "pass"),
        ("np.abs(laws.slope(size)) + slope_spread", "slope_spread"),
        ("np.abs(laws.slope(size)) + slope_spread", "np.abs(laws.slope(size))"),
        ("spread += added.sum(axis=1)", "pass"),
        ("shift_size + drift", "shift_size"),
        (" + source_apart.sum(axis=1)", ""),
        ("+= source_carried + ", "+= "),
        (" + by_shift @ np.abs(self.source_shift)", ""),
        (" + by_own @ self.drift", ""),
        ("error += source_amps.sum(axis=1) * moved.radius", "pass"),
        ("source_amps * moved.radius[:, None] + ", ""),
        (" + source_amps.sum(axis=1)[:, None] * moved.steepest", ""),
    ],
    "sparse_enclosure": [
        ("self._radii[0] + ", ""),
        (" + np.abs(self.centre.model.source_phasors) @ np.abs(self.source_pu).sum(axis=1)", ""),
        ("[self._by_sources(phasors)]", "[]"),
        ("self.transfers.sizes.rises(other_amps)[ports]", "np.zeros(len(ports))"),
        (
            "error += np.abs(self.centre.model.source_voltage[ports])",
            "error += 0 * np.abs(self.centre.model.source_voltage[ports])",
        ),
        ("self.most_current - abs(added)", "self.most_current - abs(self.added)"),
        ("(half_reaction - centre.power)", "half_reaction"),
        ("(half_reaction - centre.power)", "-centre.power"),
        (" + weights * half_reaction.conj()", ""),
        ("slope += (on_shift @ self._source_shift).real", "pass"),
        (" + self._by_sources(phasors)", ""),
        ("gain @ self.remainder + ", ""),
        (" + left @ self.most_current", ""),
        ("gain * self.most_shift + left", "left"),
        ("gain * self.most_shift + left", "gain * self.most_shift"),
        ("gain * self.by_shift", "0 * gain"),
        ("slope_error += gain @ self.drift", "pass"),
        (" + carried * self.feedback", ""),
        ("carried / (1 - self.most_shift)", "carried"),
        ("found += on_added @ self.drift", "pass"),
        ("found += through @ np.abs(self._source_shift)", "pass"),
        ("np.abs(reaction / 2 - centre.power) + ", ""),
        (" + np.abs(reaction / 2)", ""),
        ("shift_of(current) + by_sources", "shift_of(current)"),
        ("= current * shift + ", "= "),
        (" + curvature(reaction, spread, shift, shift)", ""),
        ("reacting * shift + remainder", "remainder"),
        ("reacting * shift + remainder", "reacting * shift"),
        ("current + curvature_rate", "curvature_rate"),
        (" + curvature_rate(reaction, spread, shift, shift)", ""),
        ("(reacting + by_shift)", "reacting"),
        ("(reacting + by_shift)", "by_shift"),
        ("by_shift) / (1 - shift)", "by_shift)"),
    ],
    "box": [
        ("size - along - found.error", "size - along"),
        ("size - along - found.error", "size - found.error"),
        ("np.hypot(size + along, across) + found.error", "np.hypot(size + along, across)"),
        ("np.hypot(size + along, across)", "np.hypot(size, across)"),
        ("np.hypot(size + along, across)", "size + along"),
        ("across + found.error, least", "across, least"),
        ("across + found.error, least", "found.error, least"),
        ("furthest + found.error", "furthest"),
        (" / np.cos(narrow)", ""),
        (" - np.abs(turned.imag) * np.sin(spread)", ""),
        (" * np.cos(spread)", ""),
        ("> found.slope_error", "> 0"),
    ],
}
TREE_TERMS = {
    "outline": [
        ("direction - 2 * weight * anchor, ", "direction, "),
        ("weight * squared(anchor) * self.v - ", "0 * self.v - "),
        (" - np.minimum(weight, 0) * furthest", ""),
        ("np.maximum(right - centre.real, left + centre.real)", "right - centre.real"),
        ("np.maximum(right - centre.real, left + centre.real)", "left + centre.real"),
        ("np.maximum(top - centre.imag, bottom + centre.imag)", "top - centre.imag"),
        ("np.maximum(top - centre.imag, bottom + centre.imag)", "bottom + centre.imag"),
        ("(wide**2 + tall**2) / self.v", "(wide**2 + tall**2) + 0 * self.v"),
    ],
    "tree": [
        (" * np.exp(0.5j * on_path(np.angle(skew)))", ""),
        ("shunt = ratio.conj() * ", "shunt = 0 * "),
        ("weights[last], 0) + of_parent", "weights[last], 0)"),
    ],
    "node_power": [
        ("np.abs(tree.ratio[node]) / laws.rated", "np.abs(tree.ratio[node])"),
        ("np.abs(tree.ratio[node]) / laws.rated", "1 / laws.rated"),
        (" + self._by_square[:, directions] * v[..., None]", " + 0 * v[..., None]"),
        ("by_size > 0, tangent", "False, tangent"),
        ("by_size > 0, tangent", "True, tangent"),
        ("own + by_coordinate @ middle", "own"),
        ("np.abs(along(DIRECTIONS, reach[moving, None]))", "0"),
        ("along(DIRECTIONS, corners[..., None]).max(axis=1)", "0"),
        (" + by_coordinate @ (box.low + box.high) / 2", ""),
        ("size - reach", "size"),
        ("size + reach", "size"),
    ],
    "sweep": [
        ("sent + lost) - lost", "sent)"),
        ("_ordered(z.real * p) + ", ""),
        (" + _ordered(z.imag * q)", ""),
        (" - squared(z) * current[::-1]", ""),
        ("np.maximum(right, left) ** 2 + ", ""),
        (" + np.maximum(top, bottom) ** 2", ""),
        ("** 2) / v[0]", "** 2) / v[1]"),
        ("above(DIRECTIONS + 2 * slope * z", "above(DIRECTIONS"),
        ("weight + slope * squared(z), anchor", "weight, anchor"),
        ("along(gradient, vertex) + rest", "along(gradient, vertex)"),
        ("ends.max(axis=0)", "ends[0]"),
        ("ends.max(axis=0)", "ends[1]"),
        (" + others.height(slope)", " + 0 * others.v"),
        ("slope + 2 * SIDES * z", "slope"),
        ("along(slope, z) + ", ""),
        (" + SIDES * squared(z)", ""),
        ("(height + rest, ", "(height + 0 * rest, "),
        (" + outline.height(slope)", " + 0 * outline.v"),
        ("kept = 1 - SIDES * steepness", "kept = 1"),
        ("slope / kept", "slope"),
        (" + at_parent * first.by_voltage * tree.impedance[first.node]", ""),
        ("np.abs(by_v) * high + ", ""),
        ("np.hypot(np.maximum(right, left), np.maximum(top, bottom))", "np.maximum(right, left)"),
        ("np.hypot(np.maximum(right, left), np.maximum(top, bottom))", "np.maximum(top, bottom)"),
        ("low ** (exponent / 2)", "high ** (exponent / 2)"),
        ("by_v * outline.v + ", ""),
        (" + along(floor.slope, power)", " + 0 * power.real"),
        ("np.fmax(multiple, 0)", "np.nan_to_num(multiple)"),
        ("middle + 1j * q", "outline.vertices[0][:, :2]"),
    ],
}
RADIAL_TERMS = {
    "radial_sizes": [
        ("identity - abs(eliminated.up)", "identity"),
        ("identity - abs(eliminated.down)", "identity"),
        ("terms.by_port @ at_ports + ", ""),
        ("terms.by_current @ current + ", ""),
        (" + terms.by_voltage @ voltage", ""),
        ("self._nodes.by_port @ at_ports + ", ""),
        (" + self._nodes.by_current @ current", ""),
        ('on_voltage = self._outwards.solve(on_voltage, "T")', "pass"),
        ("on_port += self._nodes.by_port.T @ on_voltage", "pass"),
        ("on_port += ", "on_port = "),
        ("on_current += self._nodes.by_current.T @ on_voltage", "pass"),
        ("on_current += ", "on_current = "),
        ("to_parent[level] @ own[level] @ from_parent[level]", "0"),
        ("down[level] @ diagonal[parent[level]] @ up[level]", "0"),
        ("to_phases @ values @ back", "values"),
        ("furthest @ eliminated.down + ", ""),
        (" + (rows - furthest)", ""),
    ],
}
STEP_TERMS = {
    "steps": [
        ("np.minimum(ends[0], 0)", "ends[0]"),
        ("np.maximum(ends[1], 0)", "0 * ends[1]"),
        ("~(beyond.max(axis=0) < 0)", "~(beyond.min(axis=0) < 0)"),
        ("beyond.min(axis=0) > 0", "beyond.max(axis=0) > 0"),
        ("if not within and (steps.in_doubt(*near) & ~in_doubt).any():", "if False:"),
        ("np.outer([-1, 1], enclosure.most_shift)", "np.outer([0, 1], enclosure.most_shift)"),
        ("np.outer([-1, 1], enclosure.most_shift)", "np.outer([-1, 0], enclosure.most_shift)"),
        ("added = powers.data * (outward * ", "added = powers.data * ("),
        ("np.c_[[box.low, box.high], np.ones(2)]", "np.c_[[box.low, box.low], np.ones(2)]"),
    ],
}
GROUPS = TERMS, TREE_TERMS, RADIAL_TERMS, STEP_TERMS
MUTANTS, TREE_MUTANTS, RADIAL_MUTANTS, STEP_MUTANTS = (
    [(module, *change) for module, changes in terms.items() for change in changes] for terms in GROUPS
)


def mutated(changed, term, left):
    """Copies of the modules that import one another. The real ones stay as they are."""
    copies = {}
    with mock.patch.dict(sys.modules):
        for name, module in MODULES.items():
            if not any(name in terms and changed in terms for terms in GROUPS):
                continue
            source = SOURCES[name]
            if name == changed:
                assert source.count(term) == 1, f"{term!r} must stand once in {name}.py"
                source = source.replace(term, left)
            copies[name] = sys.modules[module.__name__] = ModuleType(module.__name__)
            exec(compile(source, module.__file__, "exec"), vars(copies[name]))
    return SimpleNamespace(**copies)
