import gc


def pytest_collection_finish():
    """The libraries' millions of objects would be searched for cycles again and again, a tenth of the suite's time."""
    gc.freeze()
    gc.set_threshold(20_000)
