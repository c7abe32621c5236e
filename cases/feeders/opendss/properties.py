"""The properties of an element that may reach the engine, with the data of their files in place."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from cases.feeders.opendss import classes
from cases.feeders.opendss.data_files import TABLE_FILES, TABLES, is_number, read_array, read_table, whole_number
from cases.feeders.opendss.files import Files
from cases.feeders.opendss.names import vocabulary
from cases.feeders.opendss.words import ScriptError, Word, shown, written
from netsim.wording import some

# For these, `action` opens or closes. For the others it saves a file, unless it is a shape's "normalize".
SWITCHES = frozenset({"swtcontrol", "fuse", "relay", "recloser"})
# A fuse has a state for each of at most this many phases.
FUSED_PHASES = 6
TOO_FEW, TOO_MANY = "the values that {} lacks for its npts", "the values of {} beyond its npts"
VALUES = ("mult", "pmult", "qmult", "temp", "price")
INTERVALS = ("interval", "minterval", "sinterval")
# The engine allocates by these at once, some of them squared.
MOST = dict.fromkeys(("phases", "nphases", "nconds", "windings", "numsteps", "seasons"), 100) | {
    "npts": 40_000_000,
    "numharm": 10_000,
}


@dataclass
class Shape:
    """What a curve has been told so far, which decides how its file is read."""

    points: int = 0
    timed: bool = False
    mismatch: str = ""

    def compare_with(self, count: int) -> None:
        """OpenDSS drops further values, and makes up for missing ones, without a word."""
        if self.points > 0 and count != self.points:
            self.mismatch = TOO_FEW if count < self.points else TOO_MANY


class Properties:
    def __init__(self, files: Files) -> None:
        self._files = files
        self._shapes: dict[tuple[str, str], Shape] = {}
        self._left_out: dict[str, dict[str, None]] = {}

    @property
    def not_judged(self) -> list[str]:
        return [phrase.format(some(list(elements))) for phrase, elements in self._left_out.items()]

    def passed_on(self, kind: str, element: str, words: Sequence[Word], folder: Path) -> list[Word]:
        shape = self._shapes.setdefault((kind, element.lower()), Shape()) if kind in TABLES else Shape()
        named = vocabulary().properties[kind].of(words)
        passed = [each for word in named for each in self._passed_on(kind, word, shape, folder)]
        for phrase in filter(None, (*_not_judged(kind, passed), shape.mismatch)):
            self._left_out.setdefault(phrase, {})[f"{kind}.{element.lower()}"] = None
        return passed

    def _passed_on(self, kind: str, word: Word, shape: Shape, folder: Path) -> Iterator[Word]:
        name, value = word.name, word.value
        if kind in TABLES and name in TABLE_FILES:
            yield from _filled(kind, shape, read_table(kind, word, shape.timed, self._files, folder))
        elif (kind, name) in vocabulary().files:
            if value.strip().lower() not in ("", "none"):
                raise ScriptError(f"{name} would load the library {shown(value)}, which is never done")
        elif name == "action" and kind not in SWITCHES:
            yield from _action(kind, value)
        elif name == "action" and kind == "fuse":
            yield _fuse_state(value)
        elif name in classes.HARMLESS:
            return
        elif "=" in value:
            items = read_array(value, self._files, folder, numeric=kind in TABLES)
            yield from _filled(kind, shape, {name: items}) if kind in TABLES else [_array(name, items)]
        else:
            self._remember(kind, word, shape)
            yield word

    def _remember(self, kind: str, word: Word, shape: Shape) -> None:
        if word.name in MOST and is_number(word.value) and not 0 <= whole_number(word.value) <= MOST[word.name]:
            raise ScriptError(f"{word.name} is {word.value}, but must be from 0 to {MOST[word.name]:,}")
        if kind not in TABLES:
            return
        if word.name == TABLES[kind][0]:
            # A count that is worked out in the script stays the engine's to apply.
            shape.points = whole_number(word.value) if is_number(word.value) else -1
        elif word.name in VALUES:
            shape.compare_with(len(word.value.replace(",", " ").split()))
        elif word.name in INTERVALS:
            shape.timed = is_number(word.value) and float(word.value) == 0
        elif word.name == "like":
            vars(shape).update(vars(self._shapes.get((kind, word.value.lower()), Shape())))


def _not_judged(kind: str, words: Sequence[Word]) -> Iterator[str]:
    if kind not in classes.APPLIED:
        yield "the limits of {}, and the supply through it"
        return
    for name, value, _ in words:
        if name not in classes.APPLIED[kind] and value.strip().lower() not in classes.IDLE_VALUES:
            yield classes.NOT_JUDGED.get(name, f"the {name} of {{}}")


def _fuse_state(action: str) -> Word:
    """It means the same as the action, which damages the engine's memory."""
    state = {"o": "open", "c": "closed"}.get(action.strip()[:1].lower())
    if state is None:
        raise ScriptError(f"the action of a fuse is open or close, and not {shown(action)}")
    return _array("state", [state] * FUSED_PHASES)


def _action(kind: str, value: str) -> Iterator[Word]:
    letter = value[:1].lower()
    if kind == "loadshape" and letter == "n":
        yield Word("action", "normalize")
    elif kind == "energymeter" and letter in "ar":
        raise ScriptError(f"action={value} changes the circuit in a way that is not supported; save the changed one")


def _filled(kind: str, shape: Shape, arrays: dict[str, list[str]]) -> Iterator[Word]:
    """A short file shortens its curve, where a short list would be padded with zeros."""
    count = min(map(len, arrays.values()))
    shape.compare_with(count)
    if shape.points == 0 or count < shape.points:
        shape.points = count
        yield Word(TABLES[kind][0], str(count))
    for name, items in arrays.items():
        yield _array(name, items[: shape.points] if shape.points > 0 else items)


def _array(name: str, items: list[str]) -> Word:
    return Word(name, " ".join(items), quoted=True)


def as_text(words: Sequence[Word]) -> str:
    return "".join(f" {name}={written(value, quoted)}" for name, value, quoted in words)
