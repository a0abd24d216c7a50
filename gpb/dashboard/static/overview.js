// The charts of the first view.
import { clock } from "./dom.js";
import { against, colour, draw, reference, timeLayout } from "./plot.js";

const PAPER_LEVELS = [
  [0.537, "FFT bin", "faint"],
  [1e-3, "paper<br>1 mHz", "interpolation"],
  [5e-6, "paper<br>5 µHz", "phase_difference"],
  [30e-9, "paper<br>30 nHz", "nelder_mead"],
];
const NO_FRAME = "No frame has come. They are taken while the guide star is hidden.";
const NO_SNAPSHOT = "No snapshot has come. They are taken in bursts, a few hours apart.";
const FLOOR_HZ = 2e-13; // the least error that is drawn, just above the foot of the ladder
const SWING_S = 8 * 3600;
const VOLTS = { type: "log", range: [-5.3, 0.8], tickvals: [1, 1e-2, 1e-4], ticktext: ["1 V", "10 mV", "100 µV"] };

// Only a fit has a `line`, of its σ.
function stageTraces([stage, { track, words, line }]) {
  const color = colour(stage);
  // Where the truth is not known, a diamond stands at the stated σ.
  const y = track.error_hz.map((hz, k) => (hz === null ? track.sigma_hz[k] : Math.max(Math.abs(hz), FLOOR_HZ)));
  const symbol = track.error_hz.map((hz, k) => (hz === null ? "diamond" : "circle") + (track.ok[k] ? "" : "-open"));
  const marker = { color, symbol, size: line ? 7 : track.ok.map((isOk) => (isOk ? 4 : 5)), opacity: 1, line: { width: track.ok.map((isOk) => (isOk ? 0 : 1)) } };
  const dots = against(stage, track, y, (_, k) => words[k], { mode: "markers", marker });
  const style = { mode: "lines", line: { color, width: 1.5 }, meta: undefined };
  return line ? [against(`${stage} σ`, line, line.sigma_hz, (_, k) => line.words[k], style), dots] : [dots];
}

function drawLadder({ ladder, against_truth, lacks }, time) {
  const stages = Object.entries(ladder ?? {}).filter(([, { track }]) => track.time_s.length);
  const level = ([y, , shade]) =>
    ({ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: { color: colour(shade), width: 1, dash: "dash" } });
  const levels = PAPER_LEVELS.map(level);
  const label = { xref: "paper", x: 1, xanchor: "left", align: "left", showarrow: false };
  const about = {
    note: against_truth ? "each stage's error" : "stated uncertainty",
    empty: "The ground has no estimate for this gyroscope.",
    sparse: "The spacecraft takes no data for part of each orbit.",
    lack: lacks.ladder,
    yUnit: "Hz",
  };
  return draw("ladder", about, stages.flatMap(stageTraces), {
    ...timeLayout(time, Math.min(...stages.map(([, { track }]) => track.time_s[0])), levels),
    yaxis: {
      type: "log",
      range: [-13, 0.6],
      tickvals: [1, 1e-3, 1e-6, 1e-9, 1e-12],
      ticktext: ["1 Hz", "1 mHz", "1 µHz", "1 nHz", "1 pHz"],
    },
    margin: { r: 52 },
    annotations: PAPER_LEVELS.map(([y, text]) => ({ ...label, text, y: Math.log10(y) })),
  });
}

function drawSwing({ swing, lacks }, time) {
  const reference_hz = reference("swing", swing?.centre_hz, swing);
  const style = { mode: "markers", marker: { color: colour("phase_difference"), size: 4 } };
  const offset_uhz = swing?.track.frequency_hz.map((hz) => (hz - reference_hz) * 1e6);
  const traces = swing ? [against("phase_difference", { ...swing.track, offset_uhz }, offset_uhz, (v) => `${v.toFixed(1)} µHz`, style)] : [];
  const about = {
    note: `phase_difference − ${reference_hz?.toFixed(4)} Hz`,
    empty: "It needs two sound frames in a row.",
    sparse: "Frames are taken only while the guide star is hidden.",
    lack: lacks.swing,
    constants: { reference_hz, ok: true },
  };
  return draw("swing", about, traces, { ...timeLayout(time, time.nowS - SWING_S), yaxis: { ticksuffix: " µHz" } });
}

function drawBins({ bins }) {
  const group = (index) => Math.ceil(index / 3);
  const shade = (index) => colour(group(index) === 6 ? "snapshot_fit" : group(index) % 2 ? "blue" : "faint");
  const traces = bins ? [{
    name: "bin",
    type: "bar",
    x: bins.volts.map((_, index) => index + 0.6 * group(index)),
    y: bins.volts,
    marker: { color: bins.volts.map((_, index) => shade(index)) },
    customdata: bins.frequency_hz,
    meta: { frequency_hz: bins.frequency_hz, amplitude_v: bins.volts },
    hovertemplate: "%{customdata:.2f} Hz, %{y:.3s}V<extra></extra>",
  }] : [];
  const ticktext = ["DC", "f", "2f", "3f", "4f", "5f", "110 Hz"];
  const xaxis = { tickvals: ticktext.map((_, n) => (n ? 3.6 * n - 1 : 0)), ticktext, showgrid: false };
  return draw("bins", { ...ofOneStretch(bins), empty: NO_FRAME }, traces, { xaxis, yaxis: VOLTS });
}

const ofOneStretch = (one) => ({ note: one && `taken on ${clock(one.time_s)}`, constants: { time_s: one?.time_s }, yUnit: "V" });

function drawSnapshot(id, snapshot, [across, up], unit, yaxis) {
  const { x, y } = snapshot?.[id] ?? {};
  const hovertemplate = `%{x:.1f} ${unit}, %{y:.3s}V<extra></extra>`;
  const curve = { name: "snapshot", x, y, meta: { [across]: x, [up]: y }, mode: "lines", line: { color: colour("snapshot_fit"), width: 1 }, hovertemplate };
  return draw(id, { ...ofOneStretch(snapshot), empty: NO_SNAPSHOT }, snapshot ? [curve] : [], { xaxis: { ticksuffix: ` ${unit}` }, yaxis });
}

export const drawOverview = (series, time) => Promise.all([
  drawLadder(series, time),
  drawSwing(series, time),
  drawBins(series),
  drawSnapshot("wave", series.snapshot, ["since_start_ms", "signal_v"], "ms", { ticksuffix: " V" }),
  drawSnapshot("spectrum", series.snapshot, ["frequency_hz", "amplitude_v"], "Hz", VOLTS),
]);
