"""The commands that work on files."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from gpb.cli import options as o
from protocol.errors import GpbError
from protocol.topics import DEFAULT_CRAFT


def _check_suffix(path: Path, *suffixes: str) -> None:
    if path.suffix.lower() not in suffixes:
        raise GpbError(f"{path}: the name should end in {' or '.join(suffixes)}")
    if not path.parent.is_dir():
        raise GpbError(f"cannot write {path}: there is no folder {path.parent}")


def simulate(
    out: Annotated[Path, o.option("out", "The recording to write.", metavar="FILE.npz")],
    gyro: o.Gyro = 1,
    hours: o.Hours = 24,
    seed: o.Seed = 0,
    scenario: o.Scenario = "default",
    craft: o.Craft = DEFAULT_CRAFT,
) -> None:
    """Write what `gpb spacecraft` would send for one gyroscope straight to a recording."""
    _check_suffix(out, ".npz")
    simulator = o.simulator(scenario, seed, craft)
    from gpb.display.progress import progress_bar
    from protocol.recording import check_size, save_recording
    from spacecraft_sim.simulator import samples_in

    assert hours is not None
    check_size(simulator.count("frame", samples_in(hours)), simulator.count("snapshot", samples_in(hours)))
    with progress_bar("simulating") as progress:
        recording = simulator.recording(gyro, hours, progress=progress)
    save_recording(recording, out)
    print(f"{out}: {len(recording.frames)} frames and {len(recording.snapshots)} snapshots", file=sys.stderr)


def analyze(
    file: Annotated[Path, typer.Argument(help="A recording (.npz), or your own signal (WAV, NPY or CSV).")],
    near: Annotated[
        float | None, o.option("near", "Follow the tone near this frequency.", metavar="HZ", callback=o.positive)
    ] = None,
    every: Annotated[bool, o.option("all", "Print every estimate, not only each stage's last.")] = False,
    json: o.Json = False,
    report: Annotated[Path | None, o.option("report", "Also write a page of figures.", metavar="FILE.html")] = None,
    rate: Annotated[
        float | None, o.option("rate", "A signal's sample rate.", metavar="HZ", callback=o.positive)
    ] = None,
    stretch: Annotated[
        int | None, o.option("stretch", "Samples for each estimate of a signal. [default: 4096]")
    ] = None,
    channel: Annotated[
        str | None, o.option("channel", "A signal's channel or column: a number from 1, or a name.")
    ] = None,
) -> None:
    """Run the ground station's estimators on a file."""
    if report:
        _check_suffix(report, ".html", ".htm")
    from gpb.cli.analysis import Request, analyze_file

    analyze_file(Request(file, near, every, json, report, rate, stretch, channel))


def export(
    archive: Annotated[Path, typer.Argument(help="An archive of `gpb ground`, which may be running.")],
    out: Annotated[Path, o.option("out", "A recording (.npz), or the estimates (.csv).", metavar="FILE")],
    gyro: o.Gyro = 1,
    craft: o.ArchivedCraft = None,
    run: o.Run = None,
) -> None:
    """Write one gyroscope's packets or estimates from an archive."""
    _check_suffix(out, ".npz", ".csv")
    from gpb.archives.export import to_recording, write_estimates_csv
    from gpb.archives.runs import choose_run
    from ground_station.archive.database import Archive
    from protocol.recording import save_recording

    if out.exists() and archive.exists() and out.samefile(archive):
        raise GpbError(f"{out} is the archive itself")
    with Archive(archive) as opened:
        key = choose_run(opened, craft, run)
        if out.suffix.lower() == ".csv":
            written = f"{write_estimates_csv(opened, key, gyro, out)} estimates"
        else:
            recording = to_recording(opened, key, gyro)
            save_recording(recording, out)
            written = f"{len(recording.frames)} frames and {len(recording.snapshots)} snapshots"
    print(f"{out}: {written} of run {key.run}", file=sys.stderr)


def spec(kind: Annotated[str, typer.Argument(help="asyncapi for the topics, or xtce for the packets.")]) -> None:
    """Print a machine-readable description of the link."""
    from protocol.specs.asyncapi import asyncapi_json
    from protocol.specs.xtce import xtce_xml

    writers = {"asyncapi": asyncapi_json, "xtce": xtce_xml}
    if kind not in writers:
        raise GpbError(f"no description {kind!r}; choose asyncapi or xtce")
    sys.stdout.buffer.write(writers[kind]().encode())
