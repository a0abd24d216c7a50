"""`gpb analyze`: choosing a file's reader, running the estimators on what it holds, and printing what they find."""

import hashlib
import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from gpb.archives.export import named_for
from gpb.archives.recordings import Choice, Loaders, in_a_packet_file, in_an_archive
from gpb.display import words
from gpb.display.terminal import print_estimates, progress_bar
from gpb.report.figures import Tracks, recording_figures, signal_figures
from gpb.report.page import write_page
from gpb.runtime.file_kinds import FINDINGS, REPORT
from gpb.runtime.files import check_output, head_of, replacing
from gpb.signals.binary import read_npy, read_wav
from gpb.signals.csv_reader import read_csv
from gpb.signals.signal import Signal, as_iq
from gpb.signals.spectrum import SEARCH_WIDTH
from gpb.signals.tracker import ToneTracker
from ground_station.offline import Analysis
from ground_station.pipeline.orbits import Cadence
from protocol.errors import GpbError
from protocol.instrument import SAMPLE_RATE_HZ, middle_time_s
from protocol.messages import STAGES, Anomaly, Estimate, Stage
from protocol.packets.scan import Skipped, scan
from protocol.recording import Recording, load_recording

_NPY_START, _SOUND_STARTS = b"\x93NUMPY", (b"RIFF", b"RIFX", b"RF64", b"fLaC")


@dataclass(frozen=True)
class Request:
    path: Path
    near_hz: float | None
    every: bool
    json: bool
    report: Path | None
    rate_hz: float | None
    stretch_samples: int | None
    channel: str | None
    findings: Path | None = None
    choice: Choice = field(default_factory=Choice)
    cadence: Cadence = field(default_factory=Cadence)
    force: bool = False
    iq: bool = False


def analyze_file(request: Request) -> None:
    path = request.path
    _check_outputs(request)
    try:
        head = head_of(path)
    except OSError as error:
        raise GpbError(f"{path}: {error.strerror}") from None
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise GpbError(f"{path}: a spreadsheet; save it as CSV")
    if loaders := _recordings_in(request, head):
        requests = {gyro: _for_one_of_several(request, gyro) if len(loaders) > 1 else request for gyro in loaders}
        for gyro, load in loaders.items():
            if len(loaders) > 1:
                print(f"Gyroscope {gyro}", file=sys.stderr if request.json else sys.stdout)
            _analyze_recording(requests[gyro], load())
        return
    if request.findings:
        raise GpbError("--findings is for a recording, an archive or raw packets")
    if request.choice.range_s != Choice().range_s:
        raise GpbError("--from-hours and --to-hours are for a recording, an archive or raw packets")
    if request.iq and request.channel:
        raise GpbError("--iq takes the first two channels, so it cannot go with --channel")
    read: Callable[[str | None], Signal] = partial(
        read_csv, path, rate_is_given=request.rate_hz is not None, channel_is_given=request.channel is not None
    )
    if head.startswith(_NPY_START) or path.suffix.lower() == ".npy":
        read = partial(read_npy, path)
    elif head.startswith(_SOUND_STARTS) or path.suffix.lower() == ".wav":
        read = partial(read_wav, path)
    try:
        _analyze_signal(request, as_iq(read) if request.iq else read(request.channel))
    except GpbError as error:
        raise GpbError(f"{path}: {error}") from None


def _recordings_in(request: Request, head: bytes) -> Loaders:
    """Return a loader for each recording in the file, or none if the file is a user's own signal."""
    path, loaders = request.path, Loaders()
    if head.startswith(b"SQLite format 3\0"):
        loaders = in_an_archive(path, request.choice)
    elif _holds_packets(path, head):
        loaders = in_a_packet_file(path, request.choice)
    elif head.startswith(b"PK") or path.suffix.lower() == ".npz":
        loaders = {None: partial(load_recording, path)}
    has_other_rate = request.rate_hz not in (None, SAMPLE_RATE_HZ)
    if loaders and (request.stretch_samples or request.channel or request.iq or has_other_rate):
        raise GpbError("--iq, --rate, --stretch and --channel are for WAV, NPY and CSV; a recording states its own")
    if loaders and request.near_hz and request.near_hz < 0:
        raise GpbError("--near must be positive for a recording")
    return loaders


def _holds_packets(path: Path, head: bytes) -> bool:
    """Say whether a file has a good packet near its start, or is a .bin file that no other reader would take."""
    is_unknown = b"\0" in head and not head.startswith((_NPY_START, *_SOUND_STARTS, b"PK\3\4"))
    return (is_unknown and path.suffix.lower() == ".bin") or not all(isinstance(one, Skipped) for one in scan(head))


def _for_one_of_several(request: Request, gyro: int | None) -> Request:
    """Return one gyroscope's request, with its own output files, named as by `gpb export`."""
    report, findings = (out and named_for(gyro, out) for out in (request.report, request.findings))
    request = replace(request, report=report, findings=findings)
    _check_outputs(request)
    return request


def _check_outputs(request: Request) -> None:
    for out, kind in ((request.report, REPORT), (request.findings, FINDINGS)):
        if out:
            check_output(out, kind, inputs=[request.path], force=request.force)


def _analyze_recording(request: Request, whole: Recording) -> None:
    if whole.gyro and whole.gyro not in (request.choice.gyros or [whole.gyro]):
        raise GpbError(f"{request.path}: it is a recording of gyroscope {whole.gyro}")
    recording = _part_of(whole, request)
    analysis = Analysis(recording, request.cadence, request.near_hz, keeps_spins=bool(request.findings))
    latest, tracks = _consume(request, analysis.estimates)
    if not latest:
        _raise_if_failed(request, analysis)
    found_hz = float(np.median([estimate.frequency_hz for estimate in latest]))
    if request.near_hz and abs(found_hz / request.near_hz - 1) > SEARCH_WIDTH:
        raise GpbError(f"{request.path}: no tone near {request.near_hz:g} Hz; the spin is at {found_hz:.3f} Hz")
    _print_last(request, latest)
    anomalies = sorted(analysis.pipeline.anomalies.values(), key=lambda anomaly: anomaly.latest_s)
    polhode, flux = next(reversed(analysis.polhodes), None), next(reversed(analysis.flux_maps), None)
    lines = [words.anomaly_line(anomaly) for anomaly in anomalies]
    if polhode and flux and recording.snapshots:
        lines += [words.polhode_line(polhode), *([words.flux_line(flux)] if flux.volts else [])]
    for line in lines:
        print(line, file=sys.stderr if request.json else sys.stdout)
    if request.findings:
        _write_findings(request.findings, anomalies, analysis)
    if request.report:
        notes = _contents(recording) + [words.anomaly_sentence(anomaly) for anomaly in anomalies]
        figures = recording_figures(recording, analysis, tracks, latest)
        rows = [words.ESTIMATE_COLUMNS, *map(words.estimate_cells, latest)]
        write_page(request.report, request.path.name, notes, rows, figures)
    _raise_if_failed(request, analysis)


def _part_of(recording: Recording, request: Request) -> Recording:
    from_s, to_s = request.choice.range_s
    frames = [frame for frame in recording.frames if from_s <= middle_time_s(frame.start_sample) < to_s]
    snapshots = [one for one in recording.snapshots if from_s <= middle_time_s(one.start_sample) < to_s]
    if not frames and not snapshots:
        part = f" from hour {from_s / 3600:g}" * (from_s > 0) + f" before hour {to_s / 3600:g}" * (to_s < math.inf)
        raise GpbError(f"{request.path}: the recording holds no frames and no snapshots{part}")
    return replace(recording, frames=frames, snapshots=snapshots)


def _contents(recording: Recording) -> list[str]:
    windows = ", then ".join(dict.fromkeys(frame.window for frame in recording.frames)) or recording.window
    summary = f"{len(recording.frames)} frames (window: {windows}) and {len(recording.snapshots)} snapshots."
    missing = "There is no J2 surface and no flux map, which need snapshots."
    return [summary] if recording.snapshots else [summary, missing]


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


def _raise_if_failed(request: Request, analysis: Analysis) -> None:
    if failures := analysis.failures:
        causes = "; ".join(f"{stage} failed: {failure.cause}" for stage, failure in failures.items())
        raise GpbError(f"{request.path}: {causes}")


def _analyze_signal(request: Request, signal: Signal) -> None:
    rate_hz = request.rate_hz or signal.rate_hz
    if rate_hz is None:
        raise GpbError("the file does not state its sample rate; give --rate")
    notes = list(signal.notes)
    if signal.rate_hz and abs(rate_hz / signal.rate_hz - 1) > 1e-6:
        notes.append(f"using --rate {rate_hz:g} Hz, though the file says {signal.rate_hz:g} Hz")
    if request.rate_hz:
        signal = replace(signal, rate_sigma=0)
    tracker = ToneTracker(signal, rate_hz, request.near_hz, request.stretch_samples)
    latest, tracks = _consume(request, partial(_tone_estimates, tracker))
    _print_last(request, latest)
    notes += tracker.notes()
    for note in notes:
        print(f"note: {note}", file=sys.stderr)
    if request.report:
        stretch, stretch_rate_hz = tracker.first_stretch, tracker.rate_hz
        assert stretch is not None
        notes.insert(0, f"Stretches of {len(stretch)} samples at {stretch_rate_hz:g} Hz.")
        rows = [words.ESTIMATE_COLUMNS, *map(words.estimate_cells, latest)]
        write_page(request.report, request.path.name, notes, rows, signal_figures(stretch, stretch_rate_hz, tracks))


def _tone_estimates(tracker: ToneTracker, progress: Callable[[float], None]) -> Iterator[Estimate]:
    run = None
    for point in tracker.track(progress):
        assert tracker.first_stretch is not None
        # Named by the samples, so that the same signal in another format is the same run.
        run = run or hashlib.sha256(tracker.first_stretch.tobytes()).hexdigest()[:16]
        yield Estimate(
            craft="signal",
            run=run,
            gyro=None,
            stage=point.stage,
            time_s=point.time_s,
            time_utc=None,
            frequency_hz=point.frequency_hz,
            frequency_sigma_hz=point.sigma_hz,
            quality="provisional" if point.reason else "ok",
            reason=point.reason,
        )


def _consume(
    request: Request, estimates: Callable[[Callable[[float], None]], Iterable[Estimate]]
) -> tuple[list[Estimate], Tracks]:
    """Run `estimates` under a progress bar, printing each with --all. Return each stage's last, and the tracks."""
    latest: dict[Stage, Estimate] = {}
    tracks = Tracks()
    with progress_bar("analysing") as progress:
        for estimate in estimates(progress):
            latest[estimate.stage] = estimate
            if request.report:
                tracks.add(estimate)
            if request.every:
                print(estimate.model_dump_json() if request.json else words.estimate_line(estimate))
    return [latest[stage] for stage in STAGES if stage in latest], tracks


def _print_last(request: Request, latest: list[Estimate]) -> None:
    """Print each stage's last estimate, unless --all has printed them already."""
    if request.every:
        return
    if request.json:
        print(*(estimate.model_dump_json() for estimate in latest), sep="\n")
    else:
        print_estimates(latest)
