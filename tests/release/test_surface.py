"""A program written against a release keeps working: no name, argument, flag, route or field is lost."""

import sparsekrig
from release import surface

RECORDED = surface.recorded_facts()


def test_nothing_of_the_release_is_lost():
    assert sorted(RECORDED - surface.facts()) == []


def test_a_lost_argument_is_noticed(monkeypatch):
    monkeypatch.setattr(sparsekrig, "block_variance", lambda model: None)
    lost = RECORDED - surface.facts()
    assert lost
    assert all(fact.startswith("python block_variance(") for fact in lost)
