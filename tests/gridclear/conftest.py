import pytest

import gridclear
from tests.feeders import street_feeder
from tests.gridclear.made_up import judge_and_outcome
from tests.gridclear.support import street_schedule


@pytest.fixture(scope="session")
def street():
    return street_feeder()


@pytest.fixture(scope="session")
def checked(street):
    """Overvoltage and overload in the last intervals."""
    return gridclear.check(street, street_schedule(0.03))


@pytest.fixture(scope="session")
def checked_folder(checked, tmp_path_factory):
    return checked.save(tmp_path_factory.mktemp("check") / "result")


@pytest.fixture(scope="session")
def made_up(street):
    judge, outcome = judge_and_outcome(street)
    return judge, outcome, judge.result(outcome)
