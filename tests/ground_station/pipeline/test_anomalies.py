"""Each step is one anomaly, however many fits find it."""

import pytest

from ground_station.estimators.results import Change
from ground_station.pipeline.anomalies import AnomalyRegistry
from ground_station.pipeline.messages import MessageFactory
from protocol.instrument import DAY_S

STEP = Change("frequency_step", 30_000.0, 30_200.0, 50e-9, 1e-9)


@pytest.fixture
def registry():
    return AnomalyRegistry(MessageFactory("gpb1", "0" * 16, 2))


def standing(registry):
    return [anomaly for anomaly in registry.by_id.values() if not anomaly.withdrawn]


def enter(registry, *changes, end_s=50_000.0):
    return registry.enter(changes, max(end_s - DAY_S, 0), end_s)


def test_a_step_whose_sign_is_not_known_waits(registry):
    assert enter(registry, STEP._replace(size_sigma=60e-9)) == []
    assert len(enter(registry, STEP)) == 1


def test_a_step_that_is_as_small_as_a_turn_of_the_clocks_wander_waits_until_it_is_plain(registry):
    assert enter(registry, STEP._replace(size=0.87e-9, size_sigma=0.13e-9)) == []
    assert len(enter(registry, STEP._replace(size=0.87e-9, size_sigma=0.05e-9))) == 1


def test_a_faint_step_waits_for_a_few_laps_of_the_polhode_and_a_flux_change_until_it_is_certain(registry):
    faint = STEP._replace(size_sigma=8e-9)
    assert [len(registry.enter([faint], 0, DAY_S, laps)) for laps in (2.5, 4.5)] == [0, 1]
    flux = Change("flux_change", 20_000, 20_100, 3e-4, 1e-4)
    assert [len(enter(registry, faint, flux._replace(certainty=certainty))) for certainty in (0, 1)] == [0, 1]


def test_a_step_is_news_once(registry):
    (anomaly,) = enter(registry, STEP)
    assert (anomaly.gyro, anomaly.kind, anomaly.earliest_s, anomaly.latest_s) == (2, *STEP[:3])
    assert (anomaly.size, anomaly.size_sigma) == (50e-9, 1e-9)
    assert enter(registry, STEP._replace(earliest_s=30_050.0, latest_s=30_230.0, size=51e-9, size_sigma=0.8e-9)) == []
    assert enter(registry, STEP) == []
    assert registry.by_id == {anomaly.id: anomaly}


@pytest.mark.parametrize(
    "better",
    [
        {"size_sigma": 0.5e-9},
        {"size": 54e-9},
        {"earliest_s": 30_100.0},
        {"earliest_s": 30_500.0, "latest_s": 30_700.0},
        {"kind": "decay_step"},
        {"kind": "flux_change"},
    ],
    ids=str,
)
def test_a_step_that_is_known_better_keeps_its_id(registry, better):
    (first,) = enter(registry, STEP)
    (second,) = enter(registry, STEP._replace(**better))
    assert second == first.model_copy(update=better)
    assert list(registry.by_id.values()) == [second]


@pytest.mark.parametrize(
    "other", [{"kind": "gain_step"}, {"kind": "phase_step"}, {"earliest_s": 31_000.0, "latest_s": 31_200.0}], ids=str
)
def test_another_step_beside_it_has_another_id(registry, other):
    (first,) = enter(registry, STEP)
    (second,) = enter(registry, STEP, STEP._replace(**other))
    assert second.id != first.id
    assert list(registry.by_id.values()) == [first, second]
    assert enter(registry, STEP, STEP._replace(**other)) == []


@pytest.mark.parametrize(
    "other", [{"kind": "phase_step"}, {"kind": "flux_change"}, {"earliest_s": 29_000.0, "latest_s": 29_200.0}], ids=str
)
def test_a_new_step_that_is_listed_first_does_not_take_a_known_ones_id(registry, other):
    (first,) = enter(registry, STEP)
    (second,) = enter(registry, STEP._replace(**other), STEP)
    assert second == first.model_copy(update=other | {"id": second.id})
    assert list(registry.by_id.values()) == [first, second]


def test_a_step_that_overlaps_one_of_its_kind_waits_until_a_fit_parts_them(registry):
    (first,) = enter(registry, STEP._replace(latest_s=40_000.0))
    later = STEP._replace(earliest_s=39_000.0, latest_s=39_200.0)
    assert enter(registry, STEP._replace(latest_s=40_000.0), later) == []
    narrowed, second = enter(registry, STEP, later)
    assert (narrowed.id, narrowed.latest_s, second.latest_s) == (first.id, 30_200, 39_200)
    assert second.id != first.id


def test_a_step_is_not_widened_over_its_neighbour(registry):
    sent = enter(registry, STEP, sent_again := STEP._replace(earliest_s=31_000.0, latest_s=31_200.0))
    assert enter(registry, STEP._replace(latest_s=31_200.0, size=100e-9), sent_again) == []
    assert standing(registry) == sent


def test_a_step_hours_later_is_another(registry):
    enter(registry, STEP)
    enter(registry, STEP, STEP._replace(earliest_s=40_000.0, latest_s=40_200.0))
    assert [anomaly.latest_s for anomaly in registry.by_id.values()] == [30_200, 40_200]


def test_a_step_of_doubtful_kind_waits_an_hour_at_most(registry):
    doubtful = STEP._replace(certainty=0.6)
    assert enter(registry, doubtful, end_s=STEP.latest_s + 3500) == []
    assert [anomaly.kind for anomaly in enter(registry, doubtful, end_s=STEP.latest_s + 3700)] == ["frequency_step"]
    assert enter(registry, doubtful._replace(kind="decay_step", certainty=0.55)) == []


def test_a_step_that_a_fit_no_longer_finds_is_withdrawn_once_and_can_return(registry):
    (anomaly,) = enter(registry, STEP)
    assert enter(registry) == [anomaly.model_copy(update={"withdrawn": True})]
    assert (enter(registry), standing(registry)) == ([], [])
    assert enter(registry, STEP) == standing(registry) == [anomaly]


def test_a_step_that_is_leaving_the_day_is_neither_revised_nor_withdrawn(registry):
    sent = enter(registry, STEP)
    wide = STEP._replace(latest_s=80_000.0, size=20e-9)
    assert [registry.enter(changes, STEP.latest_s + 3600, 100_000.0) for changes in ([wide], [])] == [[], []]
    assert standing(registry) == sent


def test_a_resumed_registry_knows_what_was_sent(registry):
    sent = enter(registry, STEP)
    later = AnomalyRegistry(MessageFactory("gpb1", "0" * 16, 2), registry.state())
    assert enter(later, STEP) == []
    assert [anomaly.id for anomaly in enter(later, STEP._replace(latest_s=30_050.0))] == [sent[0].id]
