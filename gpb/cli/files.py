"""The commands that work on files."""

import math
import sys
from pathlib import Path
from typing import Annotated

import typer

from gpb.cli import options as o
from gpb.runtime.files import check_output
from protocol.errors import GpbError
from protocol.topics import DEFAULT_CRAFT

_Archive = Annotated[Path, typer.Argument(help="An archive of `gpb ground`, which may be running.")]


def _not_zero(value: float | None) -> float | None:
    """Refuse a frequency that is zero or not finite. A negative one is allowed, since I/Q samples have them."""
    if value is not None and not 0 < abs(value) < math.inf:
        raise typer.BadParameter(f"{value:g} is not a positive number, or a negative one for I/Q")
    return value


def _range_s(from_hours: float, to_hours: float | None) -> tuple[float, float]:
    from_s, to_s = 3600 * from_hours, 3600 * (to_hours or math.inf)
    if not from_s < to_s:
        raise GpbError(f"--from-hours {from_hours:g} is not before --to-hours {to_s / 3600:g}")
    return from_s, to_s


def simulate(
    out: Annotated[Path, o.option("out", "The recording to write.", metavar="FILE.npz")],
    gyro: o.Gyro = 1,
    hours: o.Hours = 24,
    seed: o.Seed = 0,
    scenario: o.Scenario = "default",
    craft: o.Craft = DEFAULT_CRAFT,
    force: o.Force = False,
) -> None:
    """Write what `gpb spacecraft` would send for one gyroscope straight to a recording."""
    o.check_suffix(out, ".npz")
    simulator = o.simulator(scenario, seed, craft)
    from gpb.display.terminal import progress_bar
    from gpb.runtime.file_kinds import RECORDING
    from protocol.recording import check_size, save_recording
    from spacecraft_sim.simulator import samples_in

    check_output(out, RECORDING, inputs=[Path(scenario)], force=force)
    assert hours is not None
    check_size(simulator.count("frame", samples_in(hours)), simulator.count("snapshot", samples_in(hours)))
    with progress_bar("simulating") as progress:
        recording = simulator.recording(gyro, hours, progress=progress)
    save_recording(recording, out)
    print(f"{out}: {len(recording.frames)} frames and {len(recording.snapshots)} snapshots", file=sys.stderr)


def analyze(
    file: Annotated[
        Path, typer.Argument(help="A recording, an archive, raw packets (.bin), or a WAV, NPY or CSV signal.")
    ],
    near: Annotated[
        float | None, o.option("near", "Follow the tone nearest this, within 5%.", metavar="HZ", callback=_not_zero)
    ] = None,
    every: Annotated[bool, o.option("all", "Print every estimate, not only each stage's last.")] = False,
    json: o.Json = False,
    report: Annotated[Path | None, o.option("report", "Also write a page of figures.", metavar="FILE.html")] = None,
    findings: Annotated[
        Path | None, o.option("findings", "Also write a recording's anomalies, spins and surveys.", metavar="FILE.json")
    ] = None,
    rate: Annotated[float | None, o.positive_option("rate", "A signal's sample rate.", metavar="HZ")] = None,
    stretch: Annotated[
        int | None,
        o.option("stretch", "Samples for each estimate of a signal. [default: about 128 cycles, or as the tone needs]"),
    ] = None,
    channel: Annotated[
        str | None, o.option("channel", "A signal's channel or column: a number from 1, or a name.")
    ] = None,
    iq: Annotated[bool, o.option("iq", "Take a signal's first two channels as I and Q.")] = False,
    gyro: Annotated[
        list[int] | None, o.gyro_option("Of an archive or raw packets; repeat for more. [default: all]")
    ] = None,
    craft: o.ArchivedCraft = None,
    run: o.Run = None,
    from_hours: o.FromHours = 0,
    to_hours: o.ToHours = None,
    fit_orbits: o.FitOrbits = 1,
    survey_hours: o.SurveyHours = 24,
    force: o.Force = False,
) -> None:
    """Run the ground station's estimators on a file."""
    range_s = _range_s(from_hours, to_hours)
    if report:
        o.check_suffix(report, ".html", ".htm")
    if findings:
        o.check_suffix(findings, ".json")
    from gpb.analysis import Request, analyze_file
    from gpb.archives.recordings import Choice
    from ground_station.pipeline.orbits import Cadence

    choice, cadence = Choice(tuple(sorted(set(gyro or ()))), craft, run, range_s), Cadence(fit_orbits, survey_hours)
    analyze_file(Request(file, near, every, json, report, rate, stretch, channel, findings, choice, cadence, force, iq))


def export(
    archive: _Archive,
    out: Annotated[
        Path, o.option("out", "A recording (.npz), the estimates (.csv) or the raw packets (.bin).", metavar="FILE")
    ],
    gyro: Annotated[
        list[int] | None,
        o.gyro_option("The gyroscope; repeat for more. [default: 1 for recordings and estimates, else all]"),
    ] = None,
    series: Annotated[
        str | None,
        o.option("series", "Write spin, a stage or another series of the history.", metavar="NAME"),
    ] = None,
    events: Annotated[bool, o.option("events", "Write the alarms' events to the .csv, and not the estimates.")] = False,
    anomalies: Annotated[bool, o.option("anomalies", "Likewise the steps that the coherent fit found.")] = False,
    from_hours: o.FromHours = 0,
    to_hours: o.ToHours = None,
    craft: o.ArchivedCraft = None,
    run: o.Run = None,
    force: o.Force = False,
) -> None:
    """Write packets, estimates or a series from an archive."""
    if events + anomalies + bool(series) > 1:
        raise GpbError("--series, --events and --anomalies have different columns; export them one at a time")
    o.check_suffix(out, *([".csv"] if events or anomalies or series else [".npz", ".csv", ".bin"]))
    from_s, to_s = _range_s(from_hours, to_hours)
    from gpb.archives import export as exports
    from gpb.history.runs import choose_run, warn_of_damage
    from ground_station.archive.database import Archive

    with Archive(archive) as opened, opened.transaction(write=False):
        asked = exports.Selection(choose_run(opened, craft, run), sorted(set(gyro or ())), from_s, to_s)
        try:
            if series:
                exports.export_series(opened, asked, out, series, force=force)
            else:
                log = "events" if events else "anomalies" if anomalies else None
                exports.export(opened, asked, out, log, force=force)
        finally:
            warn_of_damage(opened)


def runs(archive: _Archive) -> None:
    """List the runs that an archive holds. The latest comes last."""
    from gpb.display.terminal import print_runs
    from gpb.history.runs import describe_runs
    from ground_station.archive.database import Archive

    with Archive(archive) as opened, opened.transaction(write=False):
        described = describe_runs(opened)
    print_runs(described)


def backup(
    archive: _Archive, copy: Annotated[Path, typer.Argument(help="The file to write.")], force: o.Force = False
) -> None:
    """Copy an archive as it is at this instant, without stopping its station."""
    from gpb.archives.export import write_backup
    from ground_station.archive.database import Archive

    with Archive(archive) as opened:
        write_backup(opened, copy, force=force)
    print(f"{copy}: {copy.stat().st_size / 1e6:.1f} MB, copied from {archive}", file=sys.stderr)


def scenario(name: Annotated[str, typer.Argument(help="Such as default, flight, eventful or passes.")]) -> None:
    """Print a built-in scenario, to copy and edit."""
    from spacecraft_sim.scenario import built_in_text

    sys.stdout.buffer.write(built_in_text(name).encode())


def spec(
    kind: Annotated[
        str, typer.Argument(help="asyncapi for the topics, xtce for the packets, openapi for the history, or mission.")
    ],
) -> None:
    """Print a machine-readable description of the link."""
    from gpb.api.openapi import openapi_json
    from gpb.testing.control import control_openapi_json
    from protocol.specs.asyncapi import asyncapi_json
    from protocol.specs.xtce import xtce_xml

    writers = {"asyncapi": asyncapi_json, "xtce": xtce_xml, "openapi": openapi_json, "mission": control_openapi_json}
    if kind not in writers:
        raise GpbError(f"no description {kind!r}; choose asyncapi, xtce, openapi or mission")
    sys.stdout.buffer.write(writers[kind]().encode())
