"""Telling what kind of file `gpb analyze` was given, and choosing its reader."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from gpb.analysis.recording import analyze_recording
from gpb.analysis.request import Request
from gpb.analysis.signal import analyze_signal
from gpb.archives.export import named_for
from gpb.archives.recordings import Choice, Loaders, in_a_packet_file, in_an_archive
from gpb.runtime.file_kinds import FINDINGS, REPORT
from gpb.runtime.files import check_output
from gpb.signals.binary import read_npy, read_wav
from gpb.signals.csv_reader import read_csv
from gpb.signals.signal import Signal, as_iq
from protocol.errors import GpbError
from protocol.instrument import SAMPLE_RATE_HZ
from protocol.packets.scan import Skipped, scan
from protocol.recording import load_recording

_NPY_START, _SOUND_STARTS = b"\x93NUMPY", (b"RIFF", b"RIFX", b"RF64", b"fLaC")


def analyze_file(request: Request) -> None:
    path = request.path
    _check_outputs(request)
    try:
        with path.open("rb") as file:
            head = file.read(1 << 16)
    except OSError as error:
        raise GpbError(f"{path}: {error.strerror}") from None
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise GpbError(f"{path}: a spreadsheet; save it as CSV")
    if loaders := _recordings_in(request, head):
        requests = {gyro: _for_one_of(request, gyro, list(loaders)) for gyro in loaders}
        for gyro, load in loaders.items():
            if len(loaders) > 1:
                print(f"Gyroscope {gyro}", file=sys.stderr if request.json else sys.stdout)
            analyze_recording(requests[gyro], load())
        return
    if request.findings:
        raise GpbError("--findings is for a recording, an archive or raw packets")
    if request.choice.range_s != Choice().range_s:
        raise GpbError("--from-hours and --to-hours are for a recording, an archive or raw packets")
    if request.iq and request.channel:
        raise GpbError("--iq takes the first two channels, so it cannot go with --channel")
    read: Callable[[str | None], Signal] = partial(read_csv, path, rate_is_given=request.rate_hz is not None)
    if head.startswith(_NPY_START) or path.suffix.lower() == ".npy":
        read = partial(read_npy, path)
    elif head.startswith(_SOUND_STARTS) or path.suffix.lower() == ".wav":
        read = partial(read_wav, path)
    try:
        analyze_signal(request, as_iq(read) if request.iq else read(request.channel))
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


def _for_one_of(request: Request, gyro: int | None, gyros: list[int | None]) -> Request:
    """Return one gyroscope's request. With several, each gets its own output files, named as by `gpb export`."""
    if len(gyros) > 1:
        report, findings = (out and named_for(gyro, out) for out in (request.report, request.findings))
        request = replace(request, report=report, findings=findings)
        _check_outputs(request)
    return request


def _check_outputs(request: Request) -> None:
    for out, kind in ((request.report, REPORT), (request.findings, FINDINGS)):
        if out:
            check_output(out, kind, inputs=[request.path], force=request.force)
