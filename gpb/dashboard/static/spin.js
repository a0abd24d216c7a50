// The charts of f_z and its timing. They hold only `ok` values.
import { byId, cut } from "./dom.js";
import { against, colour, draw, dropReference, dropYZoom, reference, timeLayout, zoomS } from "./plot.js";

const DAY_S = 86400;
const NO_FIT = "No fit is ok yet. That takes about two polhode periods of data, which is 2 to 10 mission hours.";
const ONLY_OK = { empty: NO_FIT, sparse: "Only values that are ok are drawn." };
const PER_HZ = { nHz: 1e9, µHz: 1e6 };

// Each track as its departure from `lineHz(time)`, in `unit`. It is cut to the time in view, which sets the y range.
function departures(spinDown, lineHz, unit, column, liveFromS) {
  const [firstS, lastS] = zoomS() ?? [liveFromS, Infinity];
  const tracks = Object.entries({ truth: spinDown?.truth, ...spinDown?.tracks }).filter(([, track]) => track);
  return tracks.map(([name, whole]) => {
    const margin = name === "truth" ? 1 : 0; // a line needs a point beyond each edge
    const from = Math.max(whole.time_s.filter((timeS) => timeS < firstS).length - margin, 0);
    const track = cut(whole, from, whole.time_s.filter((timeS) => timeS <= lastS).length + margin);
    const values = track.time_s.map((timeS, k) => (track.frequency_hz[k] - lineHz(timeS)) * PER_HZ[unit]);
    const sigmas = track.sigma_hz?.map((hz) => hz * PER_HZ[unit]);
    const words = (value, k) => `${value.toFixed(3)}${sigmas ? ` ± ${sigmas[k].toPrecision(2)}` : ""} ${unit}`;
    const color = colour(name);
    const error_y = { array: sigmas, visible: unit === "nHz", color, thickness: 1, width: 0 };
    const dots = { mode: "markers", marker: { color, size: name === "spin" ? 4 : 7 }, error_y };
    const table = { ...track, [column]: values, ...(sigmas && { ok: sigmas.map(() => true) }) };
    return against(name, table, values, words, sigmas ? dots : { mode: "lines", line: { color, width: 1 } });
  });
}

// The line that is taken out.
const zeroOf = (spinDown) =>
  reference("zero", { line_start_hz: spinDown?.start_hz, line_decay_hz_per_s: spinDown?.decay_hz_per_s }, spinDown?.is_firm);

byId("new-zero").addEventListener("click", () => {
  dropReference("zero");
  dropYZoom("steps");
});

export function drawSteps({ spin_down, lacks }, time) {
  const zero = zeroOf(spin_down);
  const firstS = time.nowS - DAY_S;
  const traces = departures(spin_down, (timeS) => zero.line_start_hz - zero.line_decay_hz_per_s * timeS, "nHz", "departure_nhz", firstS);
  const note = `f_z less a line that falls by ${(zero.line_decay_hz_per_s * 1e9).toFixed(5)} nHz/s`;
  const layout = { ...timeLayout(time, firstS), yaxis: { ticksuffix: " nHz" }, showlegend: true };
  return draw("steps", { ...ONLY_OK, note, lack: lacks.spin_down, constants: zero }, traces, layout);
}

function drawSpinDown({ spin_down, lacks }, time) {
  const reference_hz = Number(zeroOf(spin_down).line_start_hz?.toFixed(6));
  const traces = departures(spin_down, () => reference_hz, "µHz", "offset_uhz", 0);
  const firstS = 3600 * Math.min(...traces.map((trace) => trace.x[0] ?? Infinity));
  const about = { ...ONLY_OK, note: `f_z − ${reference_hz.toFixed(6)} Hz`, lack: lacks.spin_down, constants: { reference_hz } };
  return draw("spin-down", about, traces, { ...timeLayout(time, firstS), yaxis: { ticksuffix: " µHz" } });
}

function drawTiming({ timing }, time) {
  const style = { mode: "markers", marker: { color: colour("coherent"), size: 4 } };
  const { time_s, microcycles, span } = timing ?? {};
  const traces = timing ? [against("coherent", { time_s, residual_microcycles: microcycles }, microcycles, (v) => `${v.toFixed(2)} µcycles`, style)] : [];
  const about = { note: span, empty: NO_FIT, sparse: `Only the last fit's residuals are kept, from ${span}.` };
  return draw("timing", about, traces, { ...timeLayout(time, time.nowS - DAY_S), yaxis: { title: { text: "µcycles" } } });
}

export const drawSpin = (series, time) => Promise.all([drawSteps, drawSpinDown, drawTiming].map((one) => one(series, time)));
