"""On a large circuit the engine is asked less, and must still come to the same states."""

import numpy as np
import pytest

from cases.feeders import load_feeder
from tests.opendss.models import needs_engine
from tests.validation.controls.random_controls import OpenDssStudy, random_study
from validation.engines.choice import choose_engine
from validation.engines.foresight import Foresight
from validation.engines.opendss.engine import OpenDssEngine
from validation.search.envelopes import BoxSeries

pytestmark = needs_engine


def states_of(study, folder, monkeypatch, foreseeing):
    """The states seen in each interval, whether the controls hunt, and how many points the engine settled."""
    counts, moved_taps = [], OpenDssEngine.moved_taps
    with monkeypatch.context() as patch:
        patch.setattr("validation.circuit.ports.MOST_DENSE_PORTS", 0)
        patch.setattr(OpenDssEngine, "moved_taps", lambda *a, **k: (counts.append(len(a[1])), moved_taps(*a, **k))[1])
        if not foreseeing:
            patch.setattr("validation.engines.opendss.engine.with_foresight", lambda settle, *_: settle)
        engine = choose_engine(load_feeder(study.source(folder)))
        states = BoxSeries.of_envelopes(engine, study.envelopes()).states
    return [each.tolist() for each in states.seen], states.hunting.tolist(), sum(counts)


@pytest.mark.slow
def test_the_same_states_are_found_with_fewer_questions(tmp_path, monkeypatch):
    counts = []
    for study in filter(lambda each: isinstance(each, OpenDssStudy), map(random_study, range(12))):
        found, expected = (states_of(study, tmp_path, monkeypatch, foreseeing) for foreseeing in (True, False))
        assert found[:2] == expected[:2], study.kind
        counts.append((found[2], expected[2]))
    asked, every = np.sum(counts, axis=0)
    assert asked < 0.7 * every


@pytest.mark.slow
def test_an_engine_that_does_otherwise_is_asked_about_every_point(tmp_path, monkeypatch):
    study = next(each for each in map(random_study, range(100)) if each.kind == "plain regulator, none bank")
    expected = states_of(study, tmp_path, monkeypatch, foreseeing=False)[0]
    monkeypatch.setattr(Foresight, "_foreseen", lambda _, points: points.conditions.taps + 1.0)
    assert states_of(study, tmp_path, monkeypatch, foreseeing=True)[0] == expected
