"""A mission through one pipeline, with a fit after each orbit's frames.

It uses only names that release 0.1.0 has too. As a script it prints each fit's processor time, for whichever release is
on the path: python benchmarks/orbits.py SEED GYRO HOURS
"""

import json
import sys
import time
from itertools import groupby

from ground_station.pipeline import Pipeline
from spacecraft_sim.scenario import load_scenario
from spacecraft_sim.simulator import Simulator

ORBIT_SAMPLES = 5850 * 2200
FRAMES_SAMPLES = 2340 * 2200  # the guide star is hidden for the first 40% of each orbit


def fit_each_orbit(recording, pipeline):
    """Yield the processor time and the estimates of each orbit that has data."""
    packets = sorted([*recording.frames, *recording.snapshots], key=lambda packet: packet.start_sample)
    pipeline.add(recording.ephemerides)
    for _, batch in groupby(packets, key=lambda packet: (packet.start_sample - FRAMES_SAMPLES) // ORBIT_SAMPLES):
        pipeline.add(list(batch))
        start_s = time.process_time()
        solutions = pipeline.fit_job(afresh=False, survey=False).run()
        yield time.process_time() - start_s, pipeline.accept(solutions)
        assert not pipeline.failures, pipeline.failures


if __name__ == "__main__":
    seed, gyro, hours = map(int, sys.argv[1:])
    simulator = Simulator(load_scenario("eventful"), seed)
    fits = fit_each_orbit(simulator.recording(gyro, hours), Pipeline(simulator.craft, simulator.run, gyro))
    print(json.dumps([seconds for seconds, _ in fits]))
