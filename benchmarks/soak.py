"""Thirty mission days at full speed through random kills: nothing may be lost, and memory must stay flat.

python -m benchmarks.soak [--broker embedded|mosquitto] [--days 30] [--kills 24] [--scenario default]
"""

import argparse
import random
import statistics
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

from benchmarks.chain import resident_mb
from benchmarks.table import print_table
from tests.support.checks import assert_undisturbed, simulated
from tests.support.rig import BROKERS, Rig, finish


def soak(rig, scenario, days, kills):
    """Returns the kills and each process's memory by mission day."""
    chance = random.Random(1)
    starters = {"ground": rig.ground, "spacecraft": lambda: rig.spacecraft(scenario, 24 * days)}
    rig.start_broker()
    tap = rig.tap("gpb/gpb1/status/ground", keep=False)
    running = {name: start() for name, start in starters.items()}
    # A kill resets memory, so the kills end at a third of the run and the last processes live for the rest.
    victims = [("ground", "broker", "spacecraft")[k % 3] for k in range(kills)]
    chance.shuffle(victims)
    plan = list(zip(sorted(chance.uniform(3.5, days / 3) for _ in victims), victims, strict=True))
    done, memory_mb, deadline_s = Counter(), defaultdict(list), time.monotonic() + 120 * days
    while running["spacecraft"].poll() is None:
        assert time.monotonic() < deadline_s, "the soak has stalled"
        time.sleep(chance.uniform(0.05, 0.25))
        day = ((tap.last("status/ground") or {}).get("mission_time_s") or 0) / 86_400
        for name, process in running.items():
            memory_mb[name, int(day) + 1].append(resident_mb(process))
        if plan and day >= plan[0][0]:
            victim = plan.pop(0)[1]
            done[victim] += 1
            if victim == "broker":
                rig.kill_broker()
                rig.start_broker()
            else:
                running[victim].kill()
                running[victim].wait()
                running[victim] = starters[victim]()
    finish(running["spacecraft"])
    return done, memory_mb


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--broker", choices=BROKERS, default="embedded")
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--kills", type=int, default=24)
    parser.add_argument("--scenario", default="default")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), options.broker) as rig:
        kills, memory_mb = soak(rig, options.scenario, options.days, options.kills)
        for gyro in (1, 2, 3, 4):
            assert_undisturbed(rig, options.scenario, 24 * options.days, gyro=gyro)
            simulated.cache_clear()
        status = rig.tap().until("status/ground")
    print(f"{options.broker}: kills {dict(kills)}; all {status['received']} packets and the final estimates match")
    rows = []
    for name in ("ground", "spacecraft"):
        early, late = (statistics.median(memory_mb[name, day]) for day in (3, options.days))
        peak = max(max(values) for (process, _), values in memory_mb.items() if process == name)
        rows.append([name, f"{early:.0f}", f"{late:.0f}", f"{late / early:.2f}", f"{peak:.0f}"])
    print_table(
        "Resident memory (MB), with children", ["process", "day 3", f"day {options.days}", "ratio", "peak"], rows
    )


if __name__ == "__main__":
    main()
