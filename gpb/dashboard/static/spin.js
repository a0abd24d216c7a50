// The charts of f_z and its timing. They hold only `ok` values.
import { say } from "./dom.js";
import { against, colour, draw, timeLayout, zoomS } from "./plot.js";

const DAY_S = 86400;
const SIZES = { spin: 4, nelder_mead: 7, coherent: 7 };

// Each track as its departure from `lineHz(time)`, in `unit`. It is cut to the time in view, which sets the y range.
function departures(spinDown, lineHz, perHz, unit, liveFromS, errorBars) {
  const [firstS, lastS] = zoomS() ?? [liveFromS, Infinity];
  const traces = [];
  for (const name of ["truth", ...Object.keys(SIZES)].filter((one) => spinDown?.[one])) {
    const { time_s, frequency_hz, sigma_hz } = spinDown[name];
    const margin = name === "truth" ? 1 : 0; // a line needs a point beyond each edge
    const from = Math.max(time_s.filter((timeS) => timeS < firstS).length - margin, 0);
    const times = time_s.slice(from, time_s.filter((timeS) => timeS <= lastS).length + margin);
    const values = times.map((timeS, k) => (frequency_hz[from + k] - lineHz(timeS)) * perHz);
    const sigmas = sigma_hz?.slice(from, from + times.length).map((hz) => hz * perHz);
    const words = (value, k) => `${value.toFixed(3)}${sigmas ? ` ± ${sigmas[k].toPrecision(2)}` : ""} ${unit}`;
    const color = colour(name);
    const error_y = { array: sigmas, visible: errorBars, color, thickness: 1, width: 0 };
    const dots = { mode: "markers", marker: { color, size: SIZES[name] }, error_y, meta: { extra: sigmas } };
    traces.push(against(name, times, values, words, sigmas ? dots : { mode: "lines", line: { color, width: 1 } }));
  }
  return traces;
}

export function drawSteps({ gyro, spin_down }, time) {
  const { start_hz, decay_hz_per_s } = spin_down ?? {};
  const slope = spin_down && `${(decay_hz_per_s * 1e9).toFixed(5)} nHz/s taken out, with bars of 1σ`;
  say("steps-note", `gyroscope ${gyro}: ${slope ?? "no nanohertz result yet"}`);
  const firstS = time.nowS - DAY_S;
  const traces = departures(spin_down, (timeS) => start_hz - decay_hz_per_s * timeS, 1e9, "nHz", firstS, true);
  const layout = { ...timeLayout(time, firstS), yaxis: { ticksuffix: " nHz" }, showlegend: true };
  return draw("steps", { x: "mission_time_h", y: "departure_nhz" }, traces, layout);
}

export function drawSpin(series, time) {
  const { spin_down, timing } = series;
  const referenceHz = spin_down?.start_hz.toFixed(6);
  say("spin-down-note", spin_down ? `f_z − ${referenceHz} Hz` : "");
  const whole = departures(spin_down, () => Number(referenceHz), 1e6, "µHz", 0, false);
  const firstS = 3600 * Math.min(...whole.map((trace) => trace.x[0] ?? Infinity));
  const style = { mode: "markers", marker: { color: colour("coherent"), size: 4 } };
  const microcycles = timing?.cycles.map((cycles) => cycles * 1e6);
  const residuals = timing ? [against("coherent", timing.time_s, microcycles, (v) => `${v.toFixed(2)} µcycles`, style)] : [];
  return Promise.all([
    drawSteps(series, time),
    draw("spin-down", { x: "mission_time_h", y: `frequency_less_${referenceHz}_hz_in_uhz` }, whole, {
      ...timeLayout(time, firstS),
      yaxis: { ticksuffix: " µHz" },
    }),
    draw("timing", { x: "mission_time_h", y: "residual_microcycles" }, residuals, {
      ...timeLayout(time, time.nowS - DAY_S),
      yaxis: { title: { text: "µcycles" } },
    }),
  ]);
}
