"""The pipeline over a recording."""

from collections.abc import Callable, Iterator
from itertools import groupby

from ground_station.pipeline import Pipeline
from protocol.errors import GpbError
from protocol.instrument import SAMPLE_RATE_HZ
from protocol.messages import Estimate
from protocol.packets import Packet
from protocol.recording import Recording

_HOUR_SAMPLES = 3600 * SAMPLE_RATE_HZ


def pipeline_for(recording: Recording, near_hz: float | None = None) -> Pipeline:
    return Pipeline(recording.craft, recording.run, recording.gyro, near_hz)


def analyse(
    recording: Recording,
    pipeline: Pipeline,
    *,
    refit_hours: int | None = None,
    survey: bool = False,
    progress: Callable[[float], None] = lambda _: None,
) -> Iterator[Estimate]:
    """Every estimate, hour by hour. The long fits run at the end, and every `refit_hours` if that is given.

    With `survey`, the polhode and the flux are measured at the end, and are then in the pipeline's `news`.
    """
    packets: list[Packet] = sorted([*recording.frames, *recording.snapshots], key=lambda p: p.start_sample)
    if not packets:
        raise GpbError("the recording holds no frames and no snapshots")
    pipeline.add(recording.ephemerides)
    done, fitted_hour = 0, packets[0].start_sample // _HOUR_SAMPLES
    for hour, group in groupby(packets, key=lambda packet: packet.start_sample // _HOUR_SAMPLES):
        if refit_hours and hour - fitted_hour >= refit_hours:
            fitted_hour = hour
            yield from pipeline.accept(pipeline.fit_job(afresh=False).run())
        batch = list(group)
        yield from sorted(pipeline.add(batch), key=lambda estimate: estimate.time_s)
        done += len(batch)
        progress(0.95 * done / len(packets))
    last = pipeline.fit_job(afresh=True)
    yield from pipeline.accept(last.run())
    if survey and (job := pipeline.survey_job(last, afresh=True)):
        yield from pipeline.accept(job.run())
    progress(1)
