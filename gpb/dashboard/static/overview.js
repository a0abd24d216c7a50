// The charts of the first view.
import { clock, say } from "./dom.js";
import { against, colour, draw, timeLayout } from "./plot.js";

const PAPER_LEVELS = [
  [0.537, "FFT bin", "faint"],
  [1e-3, "paper<br>1 mHz", "interpolation"],
  [5e-6, "paper<br>5 µHz", "phase_difference"],
  [30e-9, "paper<br>30 nHz", "nelder_mead"],
];
const NO_FRAME = "No frame has come. They are taken while the guide star is hidden.";
const NO_SNAPSHOT = "No snapshot has come. They are taken in bursts, a few hours apart.";
const SWING_S = 8 * 3600;
const VOLTS = { type: "log", range: [-5.3, 0.8], tickvals: [1, 1e-2, 1e-4], ticktext: ["1 V", "10 mV", "100 µV"] };

// Only a fit has a `line`, of its σ.
function stageTraces([stage, { time_s, error_hz, sigma_hz, ok, words, line }]) {
  const color = colour(stage);
  // Where the truth is not known, a cross stands at the stated σ.
  const y = error_hz.map((hz, k) => hz ?? sigma_hz[k]);
  const symbol = error_hz.map((hz) => (hz === null ? "x" : "circle"));
  const marker = { color, symbol, size: ok.map((isOk) => (line && isOk ? 6 : 4)), opacity: 1, line: { width: 0 } };
  const dots = against(stage, time_s, y, (_, k) => words[k], { mode: "markers", marker, meta: { extra: sigma_hz } });
  const style = { mode: "lines", line: { color, width: 1.5 }, showlegend: false };
  return line ? [against(`${stage} σ`, line.time_s, line.sigma_hz, (_, k) => line.words[k], style), dots] : [dots];
}

function drawLadder(ladder, time) {
  const stages = Object.entries(ladder ?? {}).filter(([, { time_s }]) => time_s.length);
  const level = ([y, , shade]) =>
    ({ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: { color: colour(shade), width: 1, dash: "dash" } });
  const levels = PAPER_LEVELS.map(level);
  const label = { xref: "paper", x: 1, xanchor: "left", align: "left", showarrow: false };
  const about = { x: "mission_time_h", y: "error_hz", yUnit: "Hz", empty: "The ground has no estimate for this gyroscope." };
  return draw("ladder", about, stages.flatMap(stageTraces), {
    ...timeLayout(time, Math.min(...stages.map(([, { time_s }]) => time_s[0])), levels),
    yaxis: {
      type: "log",
      range: [-13, 0.6],
      tickvals: [1, 1e-3, 1e-6, 1e-9, 1e-12],
      ticktext: ["1 Hz", "1 mHz", "1 µHz", "1 nHz", "1 pHz"],
    },
    showlegend: true,
    margin: { r: 52 },
    annotations: PAPER_LEVELS.map(([y, text]) => ({ ...label, text, y: Math.log10(y) })),
  });
}

function drawSwing(swing, time) {
  const style = { mode: "markers", marker: { color: colour("phase_difference"), size: 4 } };
  const traces = swing ? [against("phase_difference", swing.time_s, swing.offset_uhz, (v) => `${v.toFixed(1)} µHz`, style)] : [];
  const layout = { ...timeLayout(time, time.nowS - SWING_S), yaxis: { ticksuffix: " µHz" } };
  return draw("swing", { x: "mission_time_h", y: `frequency_less_${swing?.centre_hz}_hz_in_uhz`, empty: "It needs two sound frames in a row." }, traces, layout);
}

function drawBins(bins) {
  const group = (index) => Math.ceil(index / 3);
  const shade = (index) => colour(group(index) === 6 ? "snapshot_fit" : group(index) % 2 ? "blue" : "faint");
  const traces = bins ? [{
    name: "bin",
    type: "bar",
    x: bins.volts.map((_, index) => index + 0.6 * group(index)),
    y: bins.volts,
    marker: { color: bins.volts.map((_, index) => shade(index)) },
    customdata: bins.frequency_hz,
    meta: { extra: bins.frequency_hz },
    hovertemplate: "%{customdata:.2f} Hz, %{y:.3s}V<extra></extra>",
  }] : [];
  const ticktext = ["DC", "f", "2f", "3f", "4f", "5f", "110 Hz"];
  const xaxis = { tickvals: ticktext.map((_, n) => (n ? 3.6 * n - 1 : 0)), ticktext, showgrid: false };
  return draw("bins", { x: "place", y: "amplitude_v", extra: "frequency_hz", yUnit: "V", empty: NO_FRAME }, traces, { xaxis, yaxis: VOLTS });
}

function curve(points, unit) {
  const line = { color: colour("snapshot_fit"), width: 1 };
  const hovertemplate = `%{x:.1f} ${unit}, %{y:.3s}V<extra></extra>`;
  return { name: "snapshot", ...points, mode: "lines", line, hovertemplate };
}

export function drawOverview({ gyro, against_truth, ladder, swing, bins, snapshot }, time) {
  const meaning = against_truth ? "each stage's error" : "stated uncertainty";
  say("ladder-note", `gyroscope ${gyro}: ${meaning}`);
  say("swing-note", swing ? `phase_difference − ${swing.centre_hz.toFixed(4)} Hz` : "");
  say("bins-note", bins ? `the frame of ${clock(bins.time_s)}` : "");
  say("wave-note", snapshot ? `the first 73 ms, from ${clock(snapshot.time_s)}` : "");
  const wave = snapshot ? [curve(snapshot.wave, "ms")] : [];
  const spectrum = snapshot ? [curve(snapshot.spectrum, "Hz")] : [];
  return Promise.all([
    drawLadder(ladder, time),
    drawSwing(swing, time),
    drawBins(bins),
    draw("wave", { x: "time_ms", y: "signal_v", empty: NO_SNAPSHOT }, wave, { xaxis: { ticksuffix: " ms" }, yaxis: { ticksuffix: " V" } }),
    draw("spectrum", { x: "frequency_hz", y: "amplitude_v", yUnit: "V", empty: NO_SNAPSHOT }, spectrum, { xaxis: { ticksuffix: " Hz" }, yaxis: VOLTS }),
  ]);
}
