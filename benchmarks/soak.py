"""Many mission days at full speed, through random kills, with commands in flight and pruning on.

python -m benchmarks.soak [--broker embedded|mosquitto] [--days 20] [--kills 80] [--scenario eventful] [--keep FOLDER]

A calm run with the same commands comes first. It gives the memory, and the record that the run with kills must equal to
the last bit. With --keep, each run's files stay in that folder, and a run that has finished there is not flown again.
Keep a folder to one installation, since another processor rounds differently.
"""

import argparse
import itertools
import pickle
import random
import shutil
import statistics
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import psutil

from benchmarks.archive_copy import Copy
from gpb.display.terminal import print_table
from protocol.instrument import DAY_S, GYROS
from protocol.messages import STAGES, Anomaly, Estimate
from spacecraft_sim.scenario import load_scenario
from spacecraft_sim.simulator import Simulator
from tests.support.checks import ROUNDING_HZ
from tests.support.days import Result, judged
from tests.support.rig import BROKERS, Rig, finish, gpb
from tests.support.tools import eventually

_VICTIMS = ("ground", "broker", "spacecraft", "worker")
_MEASURED = ("ground station", "with its workers", "spacecraft")
_NOTICE_DAYS = 2  # a command is sent this long before its time, so that it gets through the kills
_ORDERS = (
    ("snapshot_burst", "minutes=30"),
    ("inject", "kind=gain_step", "size=0.01"),
    ("outage", "hours=2"),
    ("safe_mode", "hours=1"),
    ("inject", "kind=frequency_step", "size=1e-7"),
)
_TOO_RECENT_S = 1800  # a step in the spin can take this long to show in the phase
_LOOK_S = 5  # at the archive; a mission day takes several times as long
_PATIENCE_S = 600  # for the run to move on


@dataclass
class Outcome:
    kills: Counter = field(default_factory=Counter)
    memory_mb: dict = field(default_factory=lambda: defaultdict(list))  # by process: pairs of a day and a size
    copy: Copy = field(default_factory=Copy)
    commands: list = field(default_factory=list)
    estimates: dict = field(default_factory=dict)  # the last that were published, by gyroscope and stage
    fits: dict = field(default_factory=dict)  # every coherent one against the truth, by gyroscope and time
    reported: dict = field(default_factory=dict)  # by true event: whether an anomaly has its kind and time
    unexplained: list = field(default_factory=list)
    withdrawn: int = 0  # anomalies that later fits no longer found, which count nowhere else
    doubled: list = field(default_factory=list)
    unarchived: set = field(default_factory=set)  # anomalies that were published, and not withdrawn


class Soak:
    def __init__(self, rig, scenario, days):
        self.rig, self.days, self.outcome = rig, days, Outcome()
        self.starters = {
            "ground": lambda: rig.ground("--max-age-hours", 27),
            "spacecraft": lambda: rig.spacecraft(scenario, 24 * days),
        }
        rig.start_broker()
        self.statuses, self.anomalies = rig.tap("gpb/gpb1/status/+", keep=False), rig.tap("gpb/gpb1/+/anomaly")
        self.running = {name: start() for name, start in self.starters.items()}

    def fly(self, kills):
        chance, senders, day, moved_s, looked_s = random.Random(1), [], 0, time.monotonic(), 0
        plan = sorted((chance.uniform(0.1, self.days - 0.1), _VICTIMS[k % len(_VICTIMS)]) for k in range(kills))
        while self.running["spacecraft"].poll() is None:
            time.sleep(chance.uniform(0.05, 0.25))
            if (now := ((self.statuses.last("status/ground") or {}).get("mission_time_s") or 0) / DAY_S) > day:
                day, moved_s = now, time.monotonic()
            assert time.monotonic() - moved_s < _PATIENCE_S, f"the soak has stalled on day {day:.2f}"
            self._note_memory(day)
            if day and time.monotonic() - looked_s > _LOOK_S:
                self.outcome.copy.look(self.rig.archive)
                looked_s = time.monotonic()
            if len(senders) <= day and len(senders) < self.days - _NOTICE_DAYS:
                senders.append(self._command(len(senders)))
            if plan and day >= plan[0][0] and self._kill(plan[0][1]):
                self.outcome.kills[plan.pop(0)[1]] += 1
        for process in (self.running["spacecraft"], *senders):
            finish(process)
        if kills:  # a broker that was killed as the spacecraft left has lost the retained command history
            finish(self.starters["spacecraft"]())
        self._read_the_end()
        return self.outcome

    def _note_memory(self, day):
        with suppress(psutil.Error):
            ground, spacecraft = (psutil.Process(self.running[name].pid) for name in ("ground", "spacecraft"))
            for name, processes in zip(_MEASURED, ([ground], [ground, *ground.children()], [spacecraft]), strict=True):
                self.outcome.memory_mb[name].append((day, sum(p.memory_info().rss for p in processes) / 1e6))

    def _command(self, number):
        at_s = (number + _NOTICE_DAYS + 0.45) * DAY_S
        order = _ORDERS[number % len(_ORDERS)]
        return self.rig.start("command", *order, "--at", at_s, "--id", f"day{number}", "--timeout", _PATIENCE_S)

    def _kill(self, victim):
        """False if it is not there yet."""
        if victim == "worker":
            with suppress(psutil.Error, IndexError):
                random.choice([p for p in psutil.Process(self.running["ground"].pid).children() if p.nice()]).kill()
                return True
            return False
        if victim == "broker":
            self.rig.kill_broker()
            self.rig.start_broker()
        else:
            self.running[victim].kill()
            self.running[victim].wait()
            self.running[victim] = self.starters[victim]()
        return True

    def _read_the_end(self):
        rig, outcome = self.rig, self.outcome
        time.sleep(2)  # for a status from after the spacecraft's end

        def is_done():
            outcome.copy.look(rig.archive)
            time.sleep(1)
            status = self.statuses.last("status/ground")
            return status["online"] and status["settled"] and not status["surveys_due"]

        eventually(is_done, "the last fits and surveys", _PATIENCE_S)
        outcome.copy.look(rig.archive)
        late = rig.tap()
        gyros = [gyro for gyro in GYROS if outcome.copy.rows["packets", gyro]]
        outcome.commands = [
            (c["id"], c["name"], c["args"], c["at_s"], c["state"]) for c in late.until("command/history")["commands"]
        ]
        for gyro, stage in itertools.product(gyros, STAGES):
            outcome.estimates[gyro, stage] = late.until(f"gyro{gyro}/estimate/{stage}")
        gpb("save-scenario", flown := rig.folder / "flown.toml", "--broker", rig.url)
        for gyro in gyros:
            simulator = Simulator(load_scenario(flown), 0)
            self._judge(simulator, gyro, list(map(Anomaly.from_bytes, outcome.copy.rows["anomalies", gyro].values())))
            for fit in map(Estimate.from_bytes, outcome.copy.rows["fits", gyro].values()):
                if fit.stage == "coherent":
                    outcome.fits[gyro, fit.time_s] = Result.of(fit, simulator)

    def _judge(self, simulator, gyro, anomalies):
        standing = [anomaly for anomaly in anomalies if not anomaly.withdrawn]
        outcome, day = self.outcome, judged(simulator, gyro, [], standing, 24 * self.days)
        outcome.withdrawn += len(anomalies) - len(standing)
        outcome.reported |= {(gyro, one.kind, one.time_s): one.anomaly is not None for one in day.sightings}
        outcome.unexplained += day.unexplained
        outcome.doubled += [
            (one, other)
            for one, other in itertools.combinations(standing, 2)
            if one.kind == other.kind and one.earliest_s <= other.latest_s and other.earliest_s <= one.latest_s
        ]
        published = {one["id"]: one for one in self.anomalies.all(f"gyro{gyro}/anomaly")}
        outcome.unarchived |= {name for name, one in published.items() if not one["withdrawn"]} - {
            a.id for a in anomalies
        }


def _run(folder, broker, scenario, days, kills):
    folder /= f"{Path(scenario).stem}-{days}-days-{kills}-kills-{broker}"
    if not (kept := folder / "outcome.pickle").exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        with Rig(folder, broker) as rig:
            kept.write_bytes(pickle.dumps(Soak(rig, scenario, days).fly(kills)))
    return pickle.loads(kept.read_bytes())


def _is_same(estimate, other):
    is_close = abs(estimate["frequency_hz"] - other["frequency_hz"]) <= ROUNDING_HZ
    return is_close and all(estimate[name] == other[name] for name in ("time_s", "quality"))


def differences(run, calm):
    """Each must be empty."""
    return {
        "packets and record": run.copy.differences(calm.copy),
        "commands": [pair for pair in itertools.zip_longest(run.commands, calm.commands) if pair[0] != pair[1]],
        "final estimates": [key for key in calm.estimates if not _is_same(run.estimates[key], calm.estimates[key])],
        "anomalies published and not archived": sorted(run.unarchived),
        "anomalies doubled": run.doubled,
    }


def _follows_a_step(run, gyro, time_s):
    steps_s = [at_s for whose, kind, at_s in run.reported if whose == gyro and kind in ("frequency_step", "decay_step")]
    return any(0 < time_s - at_s < _TOO_RECENT_S for at_s in steps_s)


def _errors(fits):
    sigmas, worst_hz = [fit.sigmas for fit in fits], max((abs(fit.error_hz) for fit in fits), default=0)
    close, far = sum(one < 2 for one in sigmas), sum(one > 5 for one in sigmas)
    worst = f"{max(sigmas, default=0):.1f} sigma and {worst_hz * 1e9:.0f} nHz"
    return f"{len(fits)}, with {close} within 2 sigma and {far} beyond 5, at worst {worst}"


def _describe(name, run):
    packets, reported = run.copy.count("packets"), sum(run.reported.values())
    ok = {key: fit for key, fit in run.fits.items() if fit.ok}
    recent = [fit for key, fit in ok.items() if _follows_a_step(run, *key)]
    others = [fit for key, fit in ok.items() if not _follows_a_step(run, *key)]
    print(
        f"{name}: kills {dict(run.kills)}; {packets} packets; {run.copy.count('spins')} spins;"
        f" {len(run.commands)} commands;"
        f" {reported} of {len(run.reported)} steps reported, and {len(run.unexplained)} other anomalies;"
        f" {run.withdrawn} withdrawn;"
        f" {len(ok)} of {len(run.fits)} coherent fits ok: just after a step, {_errors(recent)}; else {_errors(others)}",
        flush=True,
    )


def _print_memory(memory_mb, days):
    rows = []
    for name, sizes_mb in memory_mb.items():
        early, late = (
            statistics.median(mb for day, mb in sizes_mb if first <= day < first + 1) for first in (1, days - 1)
        )
        rows.append(
            [name, f"{early:.0f}", f"{late:.0f}", f"{late / early:.2f}", f"{max(mb for _, mb in sizes_mb):.0f}"]
        )
    print_table(["median resident memory (MB)", "day 2", f"day {days}", "ratio", "peak"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--broker", choices=BROKERS, default="embedded")
    parser.add_argument("--days", type=int, default=20)
    parser.add_argument("--kills", type=int, default=80)
    parser.add_argument("--scenario", default="eventful")
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        fly = partial(_run, options.keep or Path(scratch), scenario=options.scenario, days=options.days)
        _describe("calm", calm := fly("embedded", kills=0))
        _print_memory(calm.memory_mb, options.days)
        _describe(options.broker, run := fly(options.broker, kills=options.kills))
    raise SystemExit("\n".join(f"{what}: {found}" for what, found in differences(run, calm).items() if found) or 0)


if __name__ == "__main__":
    main()
