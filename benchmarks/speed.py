"""Speed and memory, as ratios within this run. Close other programs first.

python -m benchmarks.speed [kernels] [day] [demo] [eventful] [delay] [scale] [storage] [history] [mission]
"""

import platform
import sys

import numpy as np
import psutil
from threadpoolctl import threadpool_info

from benchmarks import chain, fixture, record
from benchmarks import history as queries
from benchmarks import storage as stores
from benchmarks.kernels import j2_seconds, snapshot_contest, stretch_seconds
from gpb.display.terminal import print_table
from gpb.display.units import format_hz

COLUMNS = ["work", "ours", "compared with", "theirs", "ours ÷ theirs"]


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def megabytes(value):
    return f"{value:.0f} MB"


def row(work, ours, other, theirs, show=duration):
    ratio = ours / theirs
    return [work, show(ours), other, show(theirs), f"{ratio:.2f}" if ratio > 0.1 else f"1/{1 / ratio:.0f}"]


def kernels():
    for scenario in ("default", "flight", "eventful"):
        ours_s, baseline_s = stretch_seconds(scenario)
        yield row(f"Simulating a stretch, `{scenario}`", ours_s, "4096 normal draws and their FFT", baseline_s)
    contest = snapshot_contest()
    (ours_s, ours_hz), (singly_s, _), (cold_s, _), (_, first_hz) = (
        contest.pop(key) for key in [key for key in contest if "ours" in key]
    )
    for name, (seconds, error_hz) in contest.items():
        fits_all = "scipy" in name
        whose, our_hz = ("all harmonics", ours_hz) if fits_all else ("the first harmonic", first_hz)
        yield row("`snapshot_fit`, time", ours_s, f"`{name}`", seconds)
        yield row("the same, one call for each snapshot", singly_s, "", seconds)
        yield row(f"the same, rms error from {whose}", our_hz, "", error_hz, format_hz)
    yield row("`snapshot_fit`, first call at a new frequency", cold_s, "later calls", singly_s)
    fast_s, projected_s = j2_seconds()
    yield row("One evaluation of J2", fast_s, "a projection, also factored once", projected_s)


def one_mission(export=False, **size):
    with chain.fresh_rig() as rig:
        run = chain.mission(rig, **size)
        return run._replace(export_mb=stores.export_mb(rig)) if export else run


def day():
    sent = chain.record_a_day()
    ours_s, bare_s = np.median([(one_mission().seconds, chain.bare_day(sent)) for _ in range(3)], axis=0)
    yield row(
        "A mission day through the broker",
        ours_s,
        f"bare aiomqtt, {sum(map(len, sent.values())):,} messages",
        bare_s,
    )


def demo(hours=24):
    ours_s, offline_s = record.demo_seconds(hours), record.offline_seconds(hours)
    yield row(f"`gpb demo --hours {hours} --speed max`", ours_s, "`gpb simulate` and `gpb analyze`", offline_s)


def eventful(hours=24):
    flight = record.eventful_flight(hours)
    lag, orbits = np.quantile(flight.lags_orbits, 0.9), "{:.1f} orbits".format
    yield row("`eventful` at 1000×: the newest fit's lag, 90th percentile", lag, "the time between fits", 1, orbits)
    yield row("A restart, to an `ok` spin", flight.restart_s, "a first start, to a status", flight.start_s)


def delay():
    busy, idle = (chain.frame_delays_s(fits) for fits in (True, False))
    spin_s, busy_s, idle_s = (
        np.quantile(d, 0.99) for d in (busy["spin"], busy["interpolation"], idle["interpolation"])
    )
    yield row("Frame to `interpolation` at 100×, 99th percentile", busy_s, "no fit running", idle_s)
    yield row("Frame to `spin`, the same", spin_s, "frame to `interpolation`", busy_s)


def scale():
    # One day is short enough to fall in a quick or a slow spell, so it is run before, between and after the others.
    before, long = one_mission(export=True), one_mission(export=True, days=10)
    between, wide = one_mission(export=True), one_mission(crafts=10)
    base = chain.Run(*np.median([before, between, one_mission(export=True)], axis=0))
    yield row("Export of ten days, peak memory", long.export_mb, "one day", base.export_mb, megabytes)
    yield row("Ten days, time", long.seconds, "one day", base.seconds)
    yield row("Ten days, the ground's peak memory", long.ground_mb, "one day", base.ground_mb, megabytes)
    yield row("Ten spacecraft, time", wide.seconds, "one spacecraft", base.seconds)
    yield row("Ten spacecraft, the ground's peak memory", wide.ground_mb, "one spacecraft", base.ground_mb, megabytes)


def storage():
    (ours_s, ours_mb), (yamcs_s, yamcs_mb) = stores.a_days_packets()
    yield row("Storing and decoding a day's packets", ours_s, "Yamcs", yamcs_s)
    yield row("the same, peak memory with the broker's", ours_mb, "", yamcs_mb, megabytes)


def history():
    (short_s, short_mb), (long_s, long_mb) = queries.query_costs(1), queries.query_costs(30)
    yield row("An hour of `spin` from a 30-day archive", long_s, "from a one-day archive", short_s)
    yield row("All of `spin` as CSV, the server's peak memory", long_mb, "the same", short_mb, megabytes)
    busy_s, idle_s = (np.quantile(queries.delays_s(clients), 0.99) for clients in (3, 0))
    yield row("Frame to `interpolation` beside three such tables, 99th percentile", busy_s, "no query", idle_s)


def mission(hours=24):
    flying_s, _, second_s = (fixture.seconds_to_a_good_spin(hours, flown) for flown in (False, True, True))
    yield row(f"The second mission with `flown_hours={hours}`, to an `ok` spin", second_s, "flying them", flying_s)
    http_s, fixture_s = fixture.advance_seconds()
    yield row("A 60 s `advance` over HTTP", http_s, "through the fixture", fixture_s)


def main():
    parts = {part.__name__: part for part in (kernels, day, demo, eventful, delay, scale, storage, history, mission)}
    if set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    blas = next((f"{lib['internal_api']} {lib.get('architecture', '')}" for lib in threadpool_info()), "")
    versions = f"Python {platform.python_version()}, NumPy {np.__version__}, {blas}"
    title = f"{platform.machine()}, {psutil.cpu_count()} cores, {versions}"
    print(title)
    print_table(COLUMNS, (line for name in sys.argv[1:] or parts for line in parts[name]()))


if __name__ == "__main__":
    main()
