// The charts of the first view.
import { clock, say } from "./dom.js";
import { against, colour, draw, timeLayout } from "./plot.js";

const STAGES = ["interpolation", "phase_difference", "snapshot_fit", "nelder_mead", "coherent"];
const PAPER_LEVELS = [
  [0.537, "FFT bin", "faint"],
  [1e-3, "paper<br>1 mHz", "interpolation"],
  [5e-6, "paper<br>5 µHz", "phase_difference"],
  [30e-9, "paper<br>30 nHz", "nelder_mead"],
];
const NO_FRAME = "No frame has come. They are taken while the guide star is hidden.";
const NO_SNAPSHOT = "No snapshot has come. They are taken in bursts, a few hours apart.";
const FLOOR_HZ = 2e-13;
const SWING_S = 8 * 3600;
const VOLTS = { type: "log", range: [-5.3, 0.8], tickvals: [1, 1e-2, 1e-4], ticktext: ["1 V", "10 mV", "100 µV"] };

function smallHz(hz) {
  const step = Math.min(Math.max(Math.ceil(-Math.log10(hz) / 3), 0), 4);
  return `${Number((hz * 1000 ** step).toPrecision(2))} ${["", "m", "µ", "n", "p"][step]}Hz`;
}

function rungTraces(stage, rung) {
  const color = colour(stage);
  const isFit = stage === "nelder_mead" || stage === "coherent";
  // Where the truth is not known, a cross stands at the stated σ.
  const y = rung.error_hz.map((hz, k) => (hz === null ? rung.sigma_hz[k] : Math.max(hz, FLOOR_HZ)));
  const symbol = rung.error_hz.map((hz) => (hz === null ? "x" : "circle"));
  const words = (hz, k) =>
    `${rung.error_hz[k] === null ? "" : `error ${smallHz(hz)}, `}σ ${smallHz(rung.sigma_hz[k])}${rung.ok[k] ? "" : ", provisional"}`;
  const marker = { color, symbol, size: rung.ok.map((ok) => (isFit && ok ? 6 : 4)), opacity: 1, line: { width: 0 } };
  const dots = against(stage, rung.time_s, y, words, { mode: "markers", marker, meta: { extra: rung.sigma_hz } });
  const line = { mode: "lines", line: { color, width: 1.5 }, showlegend: false };
  return isFit ? [against(`${stage} σ`, rung.line.time_s, rung.line.sigma_hz, smallHz, line), dots] : [dots];
}

function drawLadder(ladder, time) {
  const rungs = STAGES.filter((stage) => ladder?.[stage]?.time_s.length);
  const level = ([y, , shade]) =>
    ({ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: { color: colour(shade), width: 1, dash: "dash" } });
  const levels = PAPER_LEVELS.map(level);
  const label = { xref: "paper", x: 1, xanchor: "left", align: "left", showarrow: false };
  const about = { x: "mission_time_h", y: "error_hz", yUnit: "Hz", empty: "The ground has no estimate for this gyroscope." };
  return draw("ladder", about, rungs.flatMap((stage) => rungTraces(stage, ladder[stage])), {
    ...timeLayout(time, Math.min(...rungs.map((stage) => ladder[stage].time_s[0])), levels),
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
  const microhertz = swing?.offset_hz.map((hz) => hz * 1e6);
  const traces = swing ? [against("phase_difference", swing.time_s, microhertz, (v) => `${v.toFixed(1)} µHz`, style)] : [];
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

function curve(y, step, unit) {
  const line = { color: colour("snapshot_fit"), width: 1 };
  const hovertemplate = `%{x:.1f} ${unit}, %{y:.3s}V<extra></extra>`;
  return { name: "snapshot", x: y.map((_, k) => k * step), y, mode: "lines", line, hovertemplate };
}

export function drawOverview({ gyro, against_truth, ladder, swing, bins, snapshot }, time) {
  const meaning = against_truth ? "each stage's error" : "stated uncertainty";
  say("ladder-note", `gyroscope ${gyro}: ${meaning}`);
  say("swing-note", swing ? `phase_difference − ${swing.centre_hz.toFixed(4)} Hz` : "");
  say("bins-note", bins ? `the frame of ${clock(bins.time_s)}` : "");
  say("wave-note", snapshot ? `the first 73 ms, from ${clock(snapshot.time_s)}` : "");
  const wave = snapshot ? [curve(snapshot.volts, snapshot.step_ms, "ms")] : [];
  const spectrum = snapshot ? [curve(snapshot.amplitude_v, snapshot.step_hz, "Hz")] : [];
  return Promise.all([
    drawLadder(ladder, time),
    drawSwing(swing, time),
    drawBins(bins),
    draw("wave", { x: "time_ms", y: "signal_v", empty: NO_SNAPSHOT }, wave, { xaxis: { ticksuffix: " ms" }, yaxis: { ticksuffix: " V" } }),
    draw("spectrum", { x: "frequency_hz", y: "amplitude_v", yUnit: "V", empty: NO_SNAPSHOT }, spectrum, { xaxis: { ticksuffix: " Hz" }, yaxis: VOLTS }),
  ]);
}
