import pickle
from types import SimpleNamespace

import pytest

from gridclear import Case
from tests.gridclear.commands.sweep.support import made_up_record, short_days, street_keys


@pytest.fixture(scope="session")
def three_days():
    return Case(**street_keys(short_days(3)))


@pytest.fixture
def stand_in(monkeypatch):
    """Takes the place of clearing, for tests of what a sweep does around it. `answer` gets each run's keys."""
    stand_in = SimpleNamespace(asked=[], answer=lambda keys: made_up_record(cost=float(keys["day"].day)))

    def perform(packed, _):
        keys = pickle.loads(packed)[0]
        record = stand_in.answer(keys)
        stand_in.asked.append(keys)
        return record

    monkeypatch.setattr("gridclear.commands.sweep.dispatching.perform", perform)
    return stand_in
