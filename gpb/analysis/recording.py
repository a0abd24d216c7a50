"""Running all five stages on one gyroscope's packets, and reporting what they find."""

import json
import math
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpb.analysis.request import Request, print_as_they_come, print_last
from gpb.display.anomalies import anomaly_line
from gpb.display.progress import progress_bar
from gpb.display.rotor import flux_line, polhode_line
from gpb.report import figures as report
from gpb.report.rotor import rotor_figures
from gpb.report.tracks import Tracks
from gpb.runtime.files import replacing
from ground_station.offline import Analysis
from ground_station.pipeline.stages import Failure
from protocol.errors import GpbError
from protocol.instrument import middle_time_s
from protocol.messages import Anomaly
from protocol.recording import Recording

_NEAR_WIDTH = 0.05  # relative, as `--near` promises


def analyze_recording(request: Request, whole: Recording) -> None:
    if whole.gyro and whole.gyro not in (request.choice.gyros or [whole.gyro]):
        raise GpbError(f"{request.path}: it is a recording of gyroscope {whole.gyro}")
    recording = _part_of(whole, request)
    analysis = Analysis(recording, request.cadence, request.near_hz, keeps_spins=bool(request.findings))
    tracks = Tracks()
    with progress_bar("analysing") as progress:
        latest = print_as_they_come(request, analysis.estimates(progress), tracks)
    failures = analysis.failures
    if not latest:
        _raise_if_failed(request, failures)
    found_hz = float(np.median([estimate.frequency_hz for estimate in latest]))
    if request.near_hz and abs(found_hz / request.near_hz - 1) > _NEAR_WIDTH:
        raise GpbError(f"{request.path}: no tone near {request.near_hz:g} Hz; the spin is at {found_hz:.3f} Hz")
    print_last(request, latest)
    anomalies = sorted(analysis.pipeline.anomalies.values(), key=lambda anomaly: anomaly.latest_s)
    polhode, flux = next(reversed(analysis.polhodes), None), next(reversed(analysis.flux_maps), None)
    lines = [anomaly_line(anomaly) for anomaly in anomalies]
    if polhode and flux and recording.snapshots:
        lines += [polhode_line(polhode), *([flux_line(flux)] if flux.volts else [])]
    for line in lines:
        print(line, file=sys.stderr if request.json else sys.stdout)
    if request.findings:
        _write_findings(request.findings, anomalies, analysis)
    if request.report:
        rotor = rotor_figures(polhode, flux) if polhode and flux else []
        report.write_recording_report(
            request.report, request.path.name, recording, tracks, latest, analysis.pipeline.solutions, anomalies, rotor
        )
    _raise_if_failed(request, failures)


def _part_of(recording: Recording, request: Request) -> Recording:
    from_s, to_s = request.choice.range_s
    frames = [frame for frame in recording.frames if from_s <= middle_time_s(frame.start_sample) < to_s]
    snapshots = [one for one in recording.snapshots if from_s <= middle_time_s(one.start_sample) < to_s]
    if not frames and not snapshots:
        part = f" from hour {from_s / 3600:g}" * (from_s > 0) + f" before hour {to_s / 3600:g}" * (to_s < math.inf)
        raise GpbError(f"{request.path}: the recording holds no frames and no snapshots{part}")
    return replace(recording, frames=frames, snapshots=snapshots)


def _write_findings(path: Path, anomalies: list[Anomaly], analysis: Analysis) -> None:
    findings = {
        "anomalies": [anomaly.model_dump() for anomaly in anomalies if not anomaly.withdrawn],
        "withdrawn": [anomaly.model_dump() for anomaly in anomalies if anomaly.withdrawn],
        "polhode": analysis.polhodes[-1].model_dump() if analysis.polhodes else None,
        "flux": analysis.flux_maps[-1].model_dump() if analysis.flux_maps else None,
        "polhodes": [polhode.model_dump() for polhode in analysis.polhodes],
        "flux_maps": [flux.model_dump() for flux in analysis.flux_maps],
        "spins": [spin.model_dump() for spin in analysis.spins],
    }
    with replacing(path) as unfinished:
        unfinished.write_text(json.dumps(findings, indent=1) + "\n", encoding="utf-8")


def _raise_if_failed(request: Request, failures: dict[str, Failure]) -> None:
    if failures:
        causes = "; ".join(f"{stage} failed: {failure.cause}" for stage, failure in failures.items())
        raise GpbError(f"{request.path}: {causes}")
