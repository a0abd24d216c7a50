"""The paper's data figures and its four tables, from simulated gyroscopes: python paper_figures.py OUT.png"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from gpb import paper
from spacecraft_sim.simulator import Simulator

RATE_HZ, DAY_S, YEAR_S = 2200, 86_400, 365.25 * 86_400
# Tables I to IV of Salomon et al., arXiv:1111.4521, for gyroscopes 1 to 4.
PRINTED = {
    "I: f_z by phase differencing (Hz)": (79.38715, 61.81759, 82.09202, 64.85030),
    "II: its decay (nHz/s)": (0.16, 0.14, 0.36, 0.08),
    "II: its characteristic time (years)": (15_800, 13_400, 7_000, 25_700),
    "III: f_z by Nelder-Mead (Hz)": (79.38746144, 61.81765160, 82.09121932, 64.85036174),
    "IV: its decay (nHz/s)": (0.1581, 0.1432, 0.3634, 0.0803),
}
DECIMALS = (5, 3, 0, 9, 5)


def from_frames(frames):
    """Return the times and frequencies by interpolation, and then by phase differencing."""
    starts, values = np.array([frame.start_sample for frame in frames]), [frame.values for frame in frames]
    rough_hz = paper.interpolate([frame.bins for frame in frames], values, frames[0].window)
    return (starts / RATE_HZ, rough_hz), paper.phase_difference(starts, values, rough_hz)


simulator, ours, truths, drawn = Simulator("default", seed=0), [], [], {}
for gyro in (1, 2, 3, 4):
    day = simulator.recording(gyro, hours=24)
    months = [frame for k in range(0, 121, 5) for frame in simulator.recording(gyro, 0.3, 24.375 * k).frames]
    (_, first_day), (_, spin_down) = from_frames(day.frames), from_frames(months)
    decay_hz_per_s, fit = -np.polyfit(*spin_down, 1)[0], paper.solve(day)
    rough_hz = np.median(first_day[1] + decay_hz_per_s * first_day[0])
    fitted_hz = fit.frequency_hz + fit.decay_rate_hz_per_s * fit.time_s  # the tables are for mission time 0
    ours.append(
        (rough_hz, decay_hz_per_s * 1e9, rough_hz / decay_hz_per_s / YEAR_S, fitted_hz, fit.decay_rate_hz_per_s * 1e9)
    )
    true_hz, true_decay = simulator.true_frequency_hz(gyro, "coherent", 0), simulator.gyros[gyro].decay_rate_hz_per_s
    truths.append((true_hz, true_decay * 1e9, true_hz / true_decay / YEAR_S, true_hz, true_decay * 1e9))
    drawn[gyro] = day, spin_down, true_hz

for row, ((title, printed), decimals) in enumerate(zip(PRINTED.items(), DECIMALS, strict=True)):
    print(f"\nTable {title}\ngyroscope  {'paper, in flight':>17}  {'ours, simulated':>17}  {'the truth':>17}")
    for k, value in enumerate(printed):
        print(f"{k + 1:9}  {value:17}  {ours[k][row]:17.{decimals}f}  {truths[k][row]:17.{decimals}f}")

figure, axes = plt.subplots(3, 2, figsize=(10, 8), layout="constrained")
figure.suptitle("The paper's data figures, from simulation")
(wave, spectrum), (rough, fine), (slowing, both) = axes
day, _, true_hz = drawn[1]
volts = day.snapshots[0].counts / 3276.8
wave.plot(np.arange(200) / RATE_HZ * 1e3, volts[:200], linewidth=0.8)
wave.set(title="A snapshot of gyroscope 1", xlabel="time (ms)", ylabel="signal (V)")
amplitude_v = np.abs(np.fft.rfft(volts * np.hanning(len(volts)))) * 4 / len(volts)
spectrum.semilogy(np.fft.rfftfreq(len(volts), 1 / RATE_HZ), amplitude_v, linewidth=0.5)
spectrum.set(title="Its spectrum", xlabel="frequency (Hz)", ylabel="amplitude (V)")
six_hours = from_frames([frame for frame in day.frames if frame.start_sample < 6 * 3600 * RATE_HZ])
for plot, (time_s, hz), name in zip((rough, fine), six_hours, ("Interpolation", "Phase differencing"), strict=True):
    plot.plot(time_s / 3600, (hz - true_hz) * 1e6, ".", markersize=2)
    plot.set(title=f"{name}, gyroscope 1", xlabel="time (h)", ylabel="less f_z at the start (µHz)")

day, (time_s, hz), true_hz = drawn[4]
slowing.plot(time_s / DAY_S, (hz - true_hz) * 1e6, ".", markersize=2)
slowing.set(title="Four months of gyroscope 4", xlabel="time (days)", ylabel="less f_z at the start (µHz)")
snapshots = np.array([(one.start_sample / RATE_HZ, paper.fit_snapshot(one.counts)[0]) for one in day.snapshots]).T
for (time_s, hz), name in ((from_frames(day.frames)[1], "frames"), (snapshots, "snapshots")):
    both.plot(time_s / 3600, (hz - true_hz) * 1e6, ".", markersize=2, label=name)
both.set(title="Frames and snapshots, gyroscope 4", xlabel="time (h)", ylabel="less f_z at the start (µHz)")
both.legend(markerscale=5)
figure.savefig(sys.argv[1], dpi=90)
