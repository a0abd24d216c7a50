"""Each stage's run ends as done or failed on its own."""

import math
import os
import shutil
import subprocess
import sys
from dataclasses import replace

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from ground_station.estimators.coherent.fit import CoherentSolution, State
from ground_station.estimators.results import Fit
from ground_station.pipeline import stages
from protocol.messages import FIT_STAGES, STAGES
from tests.support.batch import analyse, pipeline_for
from tests.support.checks import simulated
from tests.support.stages import broken, with_run
from tests.support.tools import ROOT


def run_all():
    _, recording = simulated(hours=0.3)
    pipeline = pipeline_for(recording)
    return pipeline, list(analyse(recording, pipeline))


def test_the_table_has_the_stages_that_the_protocol_names():
    assert {row.name for row in stages.STAGES} == set(STAGES)
    assert {row.name for row in stages.fit_stages()} == set(FIT_STAGES)


@pytest.mark.parametrize("name", STAGES)
def test_a_stage_that_raises_costs_no_other(monkeypatch, name):
    expected = [estimate for estimate in run_all()[1] if estimate.stage != name]
    with_run(monkeypatch, name, broken)
    pipeline, estimates = run_all()
    assert estimates == expected
    assert {stage: failure.cause for stage, failure in pipeline.failures.items()} == {name: "ZeroDivisionError: a bug"}


@pytest.mark.parametrize("name", ["interpolation", "coherent"])
def test_a_stage_has_one_thread_and_the_users_program_keeps_its_own(monkeypatch, name):
    def threads():
        return {library["num_threads"] for library in threadpool_info()}

    seen = set()
    run = with_run(monkeypatch, name, lambda *given: seen.update(threads()) or run(*given))
    with threadpool_limits(2):
        run_all()
        assert (seen, threads()) == ({1}, {2})


def test_a_result_that_is_not_a_number_is_a_failure(monkeypatch):
    fit = Fit(time_s=1, frequency_hz=math.nan, frequency_sigma_hz=1, span_s=1, data_count=1)
    with_run(monkeypatch, "coherent", lambda *_: CoherentSolution(fit, State(0.0, 0.0)))
    pipeline, estimates = run_all()
    assert list(pipeline.failures) == ["coherent"]
    assert estimates[-1].stage == "nelder_mead"


def test_a_packet_that_the_reader_cannot_take_costs_that_packet_alone(monkeypatch):
    reader = stages.READERS["frame"]

    def read(frames, near_hz):
        return broken() if any(frame.index == 17 for frame in frames) else reader.read(frames, near_hz)

    monkeypatch.setitem(stages.READERS, "frame", replace(reader, read=read))
    pipeline, estimates = run_all()
    assert [round(e.time_s // 10) for e in estimates if e.stage == "interpolation"] == [*range(17), *range(18, 108)]
    assert set(pipeline.failures) == {"interpolation", "phase_difference"}


@pytest.mark.slow
def test_nelder_mead_speaks_again_when_the_coherent_fit_has_left_its_ok_result():
    _, recording = simulated(gyro=4)
    pipeline = pipeline_for(recording)
    pipeline.add([*recording.ephemerides, *recording.frames, *recording.snapshots])
    job = pipeline.fit_job(afresh=True).update
    done, paper = job.run().solutions.done, stages.fit_stages()[1]
    standing = done["nelder_mead"]
    assert standing.fit.reason is None
    assert paper.run(job.day, standing, done) is None
    left_behind = replace(standing, fit=replace(standing.fit, frequency_hz=standing.fit.frequency_hz + 1e-7))
    again = paper.run(job.day, left_behind, done).fit
    # The simplex starts elsewhere, and stops within its tolerance of 5 pHz.
    assert again.frequency_hz == pytest.approx(standing.fit.frequency_hz, abs=1e-11, rel=0)


_ROW = 'FitStage("nelder_mead", _nelder_mead, SimplexSolution, "search", uses_polhode=True),'
_NEW_STAGE = """
@dataclass(frozen=True)
class Last:
    fit: Fit
    runs: int


def _last(day, previous, done):
    runs = previous.runs + 1 if previous else 1
    return Last(replace(done["coherent"].fit, data_count=runs), runs)


READERS:"""
_USER = """
from gpb.history import read
from gpb.messages import Estimate
from gpb.testing import SyncMission

with SyncMission(gyros=[1]) as mission:
    mission.advance(hours=2.4)
    fit = mission.latest(Estimate, stage="last")
    assert mission.error_hz(fit) == mission.error_hz(mission.latest(Estimate, stage="coherent"))
    print(fit.data_count, *read(mission.archive_path, "last")["data_count"])
"""


@pytest.mark.slow
def test_a_fit_that_is_added_by_the_manuals_recipe_is_published_saved_and_judged(tmp_path):
    for package in ("gpb", "ground_station", "protocol", "spacecraft_sim"):
        shutil.copytree(ROOT / package, tmp_path / package)
    for path, old, new in (
        ("protocol/messages/base.py", '"nelder_mead", "coherent"]', '"nelder_mead", "coherent", "last"]'),
        ("ground_station/pipeline/stages.py", _ROW, f'{_ROW} FitStage("last", _last, Last),'),
        ("ground_station/pipeline/stages.py", "\nREADERS:", _NEW_STAGE),
    ):
        (tmp_path / path).write_text((tmp_path / path).read_text("utf-8").replace(old, new), "utf-8")
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", _USER], cwd=tmp_path, env=environment, text=True)
    assert printed.split() == ["2", "1", "2"]
