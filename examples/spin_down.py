"""Plot one gyroscope's spin-down and its steps: python spin_down.py ARCHIVE_OR_URL OUT.png [GYRO]"""

import sys

import matplotlib.pyplot as plt
import pandas as pd

from gpb.history import read

source, out, gyro = sys.argv[1], sys.argv[2], int(sys.argv[3]) if len(sys.argv) > 3 else 1
spin = pd.DataFrame(read(source, "spin", gyro)).query("quality == 'ok'")
steps = pd.DataFrame(read(source, "anomalies", gyro)).query("kind == 'frequency_step' and not withdrawn")
decay_hz_per_s = pd.DataFrame(read(source, "coherent", gyro)).query("quality == 'ok'").decay_rate_hz_per_s.median()

hours, change_hz = spin.time_s / 3600, spin.frequency_hz - spin.frequency_hz.iloc[0]
figure, (whole, detail) = plt.subplots(2, sharex=True, layout="constrained")
whole.plot(hours, change_hz * 1e6, ".", markersize=2)
whole.set(title=f"Gyroscope {gyro}", ylabel="change of spin (µHz)")
detail.plot(hours, (change_hz + decay_hz_per_s * (spin.time_s - spin.time_s.iloc[0])) * 1e9, ".", markersize=2)
detail.set(xlabel="mission time (h)", ylabel="less the steady decay (nHz)")
for step in steps.itertuples():
    detail.axvspan(step.earliest_s / 3600, step.latest_s / 3600, color="tab:red", alpha=0.4)
    print(f"A step of {step.size * 1e9:.2f} ± {step.size_sigma * 1e9:.2f} nHz near hour {step.latest_s / 3600:.1f}")
figure.savefig(out)
