import sys
import warnings

import pytest

from gridclear import shadowing


@pytest.mark.parametrize(("beside", "warned"), [("gridclear/shadowing.py", 0), ("gridclear/summary.json", 1)])
def test_another_installation_is_not_taken_for_a_users_package(tmp_path, monkeypatch, beside, warned):
    for file in (tmp_path / "validation/__init__.py", tmp_path / beside):
        file.parent.mkdir()
        file.touch()
    claimed = []
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "validation", raising=False)
    monkeypatch.setattr(shadowing, "_import_from", lambda name, _: claimed.append(name))
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        shadowing.claim_packages()
    assert (claimed, len(seen)) == (["validation"], warned)
