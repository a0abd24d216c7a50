// The charts of f_z and its timing. They hold only `ok` values.
import { byId, say } from "./dom.js";
import { against, colour, draw, dropYZoom, timeLayout, zoomS } from "./plot.js";

const DAY_S = 86400;
const NO_FIT = "No fit is ok yet. That takes at least one polhode period of data, which is 1 to 4.5 mission hours.";
let zeros = JSON.parse(sessionStorage.getItem("zeros")) ?? {};
let zeroKey;

// Each track as its departure from `lineHz(time)`, in `unit`. It is cut to the time in view, which sets the y range.
function departures(spinDown, lineHz, perHz, unit, liveFromS, errorBars) {
  const [firstS, lastS] = zoomS() ?? [liveFromS, Infinity];
  const traces = [];
  const tracks = Object.entries({ truth: spinDown?.truth, ...spinDown?.tracks }).filter(([, track]) => track);
  for (const [name, { time_s, frequency_hz, sigma_hz }] of tracks) {
    const margin = name === "truth" ? 1 : 0; // a line needs a point beyond each edge
    const from = Math.max(time_s.filter((timeS) => timeS < firstS).length - margin, 0);
    const times = time_s.slice(from, time_s.filter((timeS) => timeS <= lastS).length + margin);
    const values = times.map((timeS, k) => (frequency_hz[from + k] - lineHz(timeS)) * perHz);
    const sigmas = sigma_hz?.slice(from, from + times.length).map((hz) => hz * perHz);
    const words = (value, k) => `${value.toFixed(3)}${sigmas ? ` ± ${sigmas[k].toPrecision(2)}` : ""} ${unit}`;
    const color = colour(name);
    const error_y = { array: sigmas, visible: errorBars, color, thickness: 1, width: 0 };
    const dots = { mode: "markers", marker: { color, size: name === "spin" ? 4 : 7 }, error_y, meta: { extra: sigmas } };
    traces.push(against(name, times, values, words, sigmas ? dots : { mode: "lines", line: { color, width: 1 } }));
  }
  return traces;
}

// The line that is taken out. It is kept, through a reload too, so that no past point ever reads differently.
function zeroOf({ craft, run, gyro, spin_down }) {
  zeroKey = `zero ${craft} ${run} ${gyro}`;
  const { start_hz, decay_hz_per_s, is_firm } = spin_down ?? {};
  if (is_firm && !zeros[zeroKey]) keepZeros({ ...zeros, [zeroKey]: { start_hz, decay_hz_per_s } });
  return zeros[zeroKey] ?? { start_hz, decay_hz_per_s };
}

function keepZeros(all) {
  zeros = all;
  sessionStorage.setItem("zeros", JSON.stringify(zeros));
}

byId("new-zero").addEventListener("click", () => {
  keepZeros({ ...zeros, [zeroKey]: undefined });
  dropYZoom("steps");
});

export function drawSteps(series, time) {
  const { gyro, spin_down } = series;
  const zero = zeroOf(series);
  const { start_hz, decay_hz_per_s } = zero;
  const line = spin_down && `f_z less a line that falls by ${(decay_hz_per_s * 1e9).toFixed(5)} nHz/s, with bars of 1σ`;
  say("steps-note", `gyroscope ${gyro}: ${line ?? "no nanohertz result yet"}`);
  const firstS = time.nowS - DAY_S;
  const traces = departures(spin_down, (timeS) => start_hz - decay_hz_per_s * timeS, 1e9, "nHz", firstS, true);
  const layout = { ...timeLayout(time, firstS), yaxis: { ticksuffix: " nHz" }, showlegend: true };
  return draw("steps", { x: "mission_time_h", y: "departure_nhz", constants: zero, empty: NO_FIT }, traces, layout);
}

export function drawSpin(series, time) {
  const { spin_down, timing } = series;
  const referenceHz = zeroOf(series).start_hz?.toFixed(6);
  say("spin-down-note", spin_down ? `f_z − ${referenceHz} Hz` : "");
  const whole = departures(spin_down, () => Number(referenceHz), 1e6, "µHz", 0, false);
  const firstS = 3600 * Math.min(...whole.map((trace) => trace.x[0] ?? Infinity));
  const style = { mode: "markers", marker: { color: colour("coherent"), size: 4 } };
  const residuals = timing ? [against("coherent", timing.time_s, timing.microcycles, (v) => `${v.toFixed(2)} µcycles`, style)] : [];
  return Promise.all([
    drawSteps(series, time),
    draw("spin-down", { x: "mission_time_h", y: `frequency_less_${referenceHz}_hz_in_uhz`, empty: NO_FIT }, whole, {
      ...timeLayout(time, firstS),
      yaxis: { ticksuffix: " µHz" },
    }),
    draw("timing", { x: "mission_time_h", y: "residual_microcycles", empty: NO_FIT }, residuals, {
      ...timeLayout(time, time.nowS - DAY_S),
      yaxis: { title: { text: "µcycles" } },
    }),
  ]);
}
