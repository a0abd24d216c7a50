"""A recording through the public `Pipeline`, fitted at its end, every few hours, or each orbit."""

from itertools import groupby

from ground_station.pipeline import Pipeline
from ground_station.pipeline.orbits import orbit_of
from protocol.instrument import SAMPLE_RATE_HZ

_HOUR_SAMPLES = 3600 * SAMPLE_RATE_HZ


def pipeline_for(recording, near_hz=None):
    return Pipeline(recording.craft, recording.run, recording.gyro, near_hz)


def refit(pipeline, *, afresh):
    """Run the fits with no survey, and return their estimates."""
    return pipeline.accept(pipeline.fit_job(afresh=afresh, survey=False).run())


def day_of(pipeline):
    return pipeline.fit_job(afresh=True).update.day


def standing_anomalies(pipeline):
    return [anomaly for anomaly in pipeline.anomalies.values() if not anomaly.withdrawn]


def analyse(recording, pipeline, *, refit_hours=None):
    """Yield every estimate. The last fit is a cold one."""
    packets = sorted([*recording.frames, *recording.snapshots], key=lambda packet: packet.start_sample)
    pipeline.add(recording.ephemerides)
    fitted_hour = packets[0].start_sample // _HOUR_SAMPLES
    for hour, batch in groupby(packets, key=lambda packet: packet.start_sample // _HOUR_SAMPLES):
        if refit_hours and hour - fitted_hour >= refit_hours:
            fitted_hour = hour
            yield from refit(pipeline, afresh=False)
        yield from sorted(pipeline.add(list(batch)), key=lambda estimate: estimate.time_s)
    yield from refit(pipeline, afresh=True)


def fit_each_orbit(recording, pipeline):
    """Yield the estimates of each orbit that has data."""
    packets = sorted([*recording.frames, *recording.snapshots], key=lambda packet: packet.start_sample)
    pipeline.add(recording.ephemerides)
    for _, batch in groupby(packets, key=lambda packet: orbit_of(packet.start_sample)):
        pipeline.add(list(batch))
        yield refit(pipeline, afresh=False)
        assert not pipeline.failures, pipeline.failures
