import gc

import pypsa  # noqa: F401
import pytest


@pytest.fixture(scope="package", autouse=True)
def imports_spared_from_garbage_collection():
    """Each full collection would walk all of pandapower and PyPSA, which takes a tenth of these tests' time."""
    gc.freeze()
    yield
    gc.unfreeze()
