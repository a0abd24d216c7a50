"""What `gpb analyze` says of a step."""

import re

import pytest
from typer.testing import CliRunner

from gpb.cli import app
from gpb.display.words import anomaly_line
from gpb.messages import Anomaly, FluxMap, MeasuredPolhode
from ground_station.pipeline.anomalies import AnomalyRegistry
from protocol.messages import STAGES
from protocol.recording import save_recording
from spacecraft_sim.simulator import Simulator
from tests.support.rig import gpb, strict_json
from tests.support.stepped import HOURS, STEP_HZ, STEP_S, STEPPED, an_anomaly, assert_is_the_step

pytestmark = pytest.mark.xdist_group("findings")

PLOT = """title => {
    const heading = [...document.querySelectorAll("h2")].find((h) => h.textContent === title);
    const plot = heading.nextElementSibling.nextElementSibling.querySelector(".js-plotly-plot");
    const { x, y } = plot._fullData[0];
    return { x: Array.from(x), y: Array.from(y), marks: plot.layout.shapes, text: plot.textContent };
}"""


@pytest.fixture(scope="module")
def analysed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("findings")
    save_recording(Simulator(STEPPED, 0).recording(1, HOURS), folder / "a.npz")
    result = gpb("analyze", "a.npz", "--json", "--findings", "a.json", "--report", "a.html", cwd=folder)
    return folder, result, strict_json((folder / "a.json").read_text(encoding="utf-8"))


@pytest.mark.slow
def test_the_findings_hold_the_step_as_on_its_topic_and_json_stays_estimates(analysed):
    _, result, findings = analysed
    assert findings.keys() == {"anomalies", "withdrawn", "polhode", "flux", "polhodes", "flux_maps", "spins"}
    (anomaly,) = map(Anomaly.model_validate, findings["anomalies"])
    assert findings["anomalies"] == [strict_json(anomaly.to_bytes())]
    assert_is_the_step(anomaly)
    assert [strict_json(line)["stage"] for line in result.stdout.splitlines()] == list(STAGES)
    assert anomaly_line(anomaly) in result.stderr.splitlines()


def test_the_report_names_the_step_and_marks_it_on_the_timing_residuals(analysed, page):
    folder, _, findings = analysed
    page.goto((folder / "a.html").as_uri())
    assert anomaly_line(Anomaly.model_validate(findings["anomalies"][0])) in page.inner_text("body")
    drawn = "document.querySelectorAll('.js-plotly-plot:has(.trace, .hm)').length"
    page.wait_for_function(f"{drawn} === document.querySelectorAll('h2').length")
    timing, without = (page.evaluate(PLOT, title) for title in ("Timing residuals", "Without the steps"))
    (mark,) = timing["marks"]
    assert mark["x0"] < STEP_S / 3600 < mark["x1"]
    assert "frequency step" in timing["text"]
    # Before the step, the phase runs away from that of the present frequency.
    gathered_microcycles = STEP_HZ * (STEP_S - 3600 * timing["x"][0]) * 1e6
    assert timing["y"][0] - timing["y"][-1] == pytest.approx(gathered_microcycles, rel=0.1)
    assert max(without["y"]) - min(without["y"]) < gathered_microcycles / 5


def test_the_findings_and_the_report_hold_the_rotor(analysed, page):
    folder, _, findings = analysed
    polhode, flux = MeasuredPolhode.model_validate(findings["polhode"]), FluxMap.model_validate(findings["flux"])
    assert (polhode.quality, flux.quality, polhode.ephemeris_disagreement) == ("ok", "ok", None)
    assert polhode.q2 == pytest.approx(STEPPED.gyro[0].q2, abs=5e-4)
    page.goto((folder / "a.html").as_uri())
    page.wait_for_selector(".js-plotly-plot .heatmaplayer image")
    assert max(page.evaluate(PLOT, "The polhode")["x"]) == pytest.approx(STEPPED.gyro[0].gamma_min_deg, abs=0.02)
    assert max(page.evaluate(PLOT, "The scale factor")["y"]) > max(flux.scale_factor.volts_per_rad)


def test_a_withdrawn_anomaly_is_named_as_such_and_kept_apart_in_the_findings(tmp_path, monkeypatch, page):
    gone, stands = an_anomaly(withdrawn=True), an_anomaly(id="b", kind="decay_step", latest_s=4000)

    monkeypatch.setattr(AnomalyRegistry, "review", lambda *_: [gone, stands])
    monkeypatch.chdir(tmp_path)
    save_recording(Simulator(STEPPED, 0).recording(1, 0.1), tmp_path / "a.npz")
    result = CliRunner().invoke(app, ["analyze", "a.npz", "--findings", "a.json", "--report", "a.html"])
    assert result.exit_code == 0, result.output
    lines = [line.partition(" of ")[0] for line in result.stdout.splitlines() if " step of " in line]
    assert lines == ["withdrawn: frequency step", "decay step"]
    findings = strict_json((tmp_path / "a.json").read_text())
    assert (findings["anomalies"], findings["withdrawn"]) == ([stands.model_dump()], [gone.model_dump()])
    page.goto((tmp_path / "a.html").as_uri())
    verdicts = re.findall(r"(Found|Withdrawn).*?: a (\w+) step", page.inner_text("body"))
    assert verdicts == [("Withdrawn", "frequency"), ("Found", "decay")]


@pytest.mark.slow
def test_part_of_a_recording_is_fitted_at_the_orbits_asked_for(analysed):
    options = "--from-hours", 1, "--to-hours", 6, "--fit-orbits", 2
    result = gpb("analyze", "a.npz", "--all", "--json", *options, cwd=analysed[0])
    estimates = [strict_json(line) for line in result.stdout.splitlines()]
    assert all(3600 <= estimate["time_s"] < 6 * 3600 for estimate in estimates)
    assert [estimate["time_s"] // 5850 for estimate in estimates if estimate["stage"] == "coherent"] == [2, 3]
    empty = gpb("analyze", "a.npz", "--from-hours", 9, cwd=analysed[0], check=False)
    assert (empty.returncode, "no snapshots from hour 9" in empty.stderr) == (1, True)


@pytest.mark.slow
def test_a_quiet_recording_has_no_findings(tmp_path):
    gpb("simulate", "--hours", 0.2, "--out", tmp_path / "a.npz")
    gpb("analyze", "a.npz", "--findings", "a.json", cwd=tmp_path)
    findings = strict_json((tmp_path / "a.json").read_text())
    assert findings["anomalies"] == findings["withdrawn"] == []
    assert (findings["polhode"]["quality"], findings["polhode"]["q2"]) == ("provisional", None)
    assert "has not been seen to repeat" in findings["flux"]["reason"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("a.csv --findings a.json", "is for a recording"),
        ("a.npz --findings a.txt", "should end in .json"),
        ("a.npz --findings no/a.json", "no folder"),
    ],
)
@pytest.mark.slow
def test_findings_that_cannot_be_written_are_refused_at_once(tmp_path, arguments, cause):
    (tmp_path / "a.csv").write_text("0,1\n1,0\n")
    result = gpb("analyze", *arguments.split(), check=False, cwd=tmp_path)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert cause in result.stderr
