"""gridclear's sibling packages have everyday names, which a user's own `cases.py` or `validation.py` would hide."""

import sys
import warnings
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path

PACKAGES = ("netsim", "markets", "validation", "cases")


def claim_packages(warn: bool = True) -> None:
    """Import a hidden package from beside gridclear. If the user's module is in use already, there is no way out."""
    for name in PACKAGES:
        ours = Path(__file__).parents[1] / name / "__init__.py"
        if name in sys.modules:
            theirs = getattr(sys.modules[name], "__file__", None)
            if not _same_file(theirs, ours):
                raise ImportError(f"{theirs or name} hides gridclear's own package {name!r}; give yours another name")
            continue
        spec = find_spec(name)
        theirs = spec.origin if spec else None
        if _same_file(theirs, ours):
            continue
        if warn and theirs and _is_missed(Path(theirs)):
            warnings.warn(f"`import {name}` now gives gridclear's package; rename {theirs} to import it", stacklevel=3)
        _import_from(name, ours)


def _is_missed(hidden: Path) -> bool:
    """Nobody means to import the running script, or the same package of another installation of gridclear."""
    twin = hidden.name == "__init__.py" and (hidden.parents[1] / "gridclear" / Path(__file__).name).is_file()
    return not twin and not _same_file(getattr(sys.modules["__main__"], "__file__", None), hidden)


def _same_file(path: str | None, other: Path) -> bool:
    return path is not None and Path(path).resolve() == other.resolve()


def _import_from(name: str, path: Path) -> None:
    spec = spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    sys.modules[name] = module_from_spec(spec)
    spec.loader.exec_module(sys.modules[name])
