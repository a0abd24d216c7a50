import psutil
import pytest

from ground_station.analysis import worker
from ground_station.analysis.fitting import Solutions
from ground_station.offline import pipeline_for
from tests.support.checks import simulated


@pytest.fixture
def job():
    _, recording = simulated(hours=0.1)
    pipeline = pipeline_for(recording)
    pipeline.add(recording.frames)
    return pipeline.fit_job(afresh=True)


class Slow:
    """A job that only sleeps."""

    def __init__(self, seconds, job):
        self._seconds, self.failing = seconds, job.failing

    def __reduce__(self):
        code = f"__import__('types').SimpleNamespace(run=lambda: __import__('time').sleep({self._seconds}) or result)"
        return eval, (code, {"result": Solutions()})


async def test_a_stopped_worker_fails_its_job_and_is_replaced(job, monkeypatch):
    with worker.FitWorker() as fits:
        stopped = psutil.Process(fits._process.pid)
        stopped.suspend()
        with monkeypatch.context() as patch:
            patch.setattr(worker, "SILENCE_LIMIT_S", 0.5)
            assert (await fits.run(job)).failed["coherent"].cause == "the fit worker was silent for 0.5 s"
        assert not stopped.is_running()
        assert (await fits.run(job)).coherent.fit.data_count == 36


async def test_one_death_is_forgiven(job):
    with worker.FitWorker() as fits:
        fits._process.kill()
        assert (await fits.run(job)).coherent


@pytest.mark.slow
@pytest.mark.parametrize(("deaths", "cause"), [(7, None), (8, "the fit worker died 8 times")])
async def test_a_job_is_given_up_at_the_eighth_death(job, monkeypatch, deaths, cause):
    start, started = worker.FitWorker._start, []

    def doomed_at_first(self):
        started.append(start(self))
        if len(started) <= deaths:
            started[-1].kill()
        return started[-1]

    monkeypatch.setattr(worker.FitWorker, "_start", doomed_at_first)
    with worker.FitWorker() as fits:
        failure = (await fits.run(job)).failed.get("coherent")
    assert (failure and failure.cause) == cause


@pytest.mark.slow
async def test_a_long_job_is_not_taken_for_silence_but_has_a_limit(job, monkeypatch):
    with worker.FitWorker() as fits:
        await fits.run(job)
        monkeypatch.setattr(worker, "SILENCE_LIMIT_S", 3)
        assert not (await fits.run(Slow(5, job))).failed
        monkeypatch.setattr(worker, "TIME_LIMIT_S", 1)
        assert (await fits.run(Slow(60, job))).failed["coherent"].cause == "the fits took more than 1 s"
