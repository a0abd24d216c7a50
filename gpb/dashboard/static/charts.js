// Only numbers and our own labels go into the charts, since Plotly reads markup in text.
const COLOURS = {
  interpolation: "#93a1bd",
  phase_difference: "#55b4ff",
  snapshot_fit: "#fbbf4d",
  nelder_mead: "#d28bff",
  coherent: "#4ade9b",
};
const PAPER_LEVELS = [
  [0.537, "FFT bin, 0.54 Hz"],
  [1e-3, "paper: interpolation, 1 mHz"],
  [5e-6, "paper: phase differencing, 5 µHz"],
  [30e-9, "paper: Nelder–Mead, 30 nHz"],
];
const FLOOR_HZ = 2e-13;
const drawn = new Map();

function draw(id, traces, xaxis, yaxis, extra = {}) {
  const node = document.getElementById(id);
  const key = JSON.stringify([traces, node.clientWidth, node.clientHeight]);
  if (drawn.get(id) === key) return null;
  drawn.set(id, key);
  const axis = { gridcolor: "#1f2a40", zeroline: false, fixedrange: true, automargin: true };
  const layout = {
    width: node.clientWidth,
    height: node.clientHeight,
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    font: { color: "#93a1bd", size: 11, family: "system-ui, sans-serif" },
    margin: { l: 52, r: 8, t: 8, b: 24 },
    showlegend: false,
    xaxis: { ...axis, ...xaxis },
    yaxis: { ...axis, ...yaxis },
    ...extra,
  };
  return Plotly.react(node, traces, layout, { displayModeBar: false });
}

function drawLadder(ladder, againstTruth) {
  const traces = Object.keys(COLOURS).flatMap((stage) => {
    const rung = ladder?.[stage];
    if (!rung) return [];
    const color = COLOURS[stage];
    const isFit = stage === "nelder_mead" || stage === "coherent";
    const y = (againstTruth ? rung.error_hz : rung.sigma_hz).map((hz) => hz === null ? null : Math.max(hz, FLOOR_HZ));
    const dots = { name: stage, x: rung.hours, y, mode: "markers", marker: { color, size: isFit ? 6 : 4 } };
    const sigma = { x: rung.hours, y: rung.sigma_hz, mode: "lines", line: { color, width: 1.5 }, showlegend: false };
    return isFit ? [{ ...sigma, name: `${stage} σ` }, dots] : [dots];
  });
  const line = { color: "#5b6b8c", width: 1, dash: "dash" };
  return draw(
    "ladder",
    traces,
    { ticksuffix: " h", rangemode: "nonnegative" },
    {
      type: "log",
      range: [-13, 0.6],
      tickvals: [1, 1e-3, 1e-6, 1e-9, 1e-12],
      ticktext: ["1 Hz", "1 mHz", "1 µHz", "1 nHz", "1 pHz"],
    },
    {
      showlegend: true,
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemsizing: "constant" },
      shapes: PAPER_LEVELS.map(([y]) => ({ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line })),
      annotations: PAPER_LEVELS.map(([y, text]) => ({
        text, xref: "paper", x: 1, y: Math.log10(y), xanchor: "right", yanchor: "bottom", showarrow: false,
        font: { color: "#c6d2ea" },
      })),
    },
  );
}

function drawBins(bins) {
  const group = (index) => Math.ceil(index / 3);
  const colour = (index) => (group(index) === 6 ? COLOURS.snapshot_fit : group(index) % 2 ? "#55b4ff" : "#5b6b8c");
  const traces = bins ? [{
    type: "bar",
    x: bins.volts.map((_, index) => index + 0.6 * group(index)),
    y: bins.volts,
    marker: { color: bins.volts.map((_, index) => colour(index)) },
    customdata: bins.frequency_hz,
    hovertemplate: "%{customdata:.2f} Hz, %{y:.3s}V<extra></extra>",
  }] : [];
  const ticktext = ["DC", "f", "2f", "3f", "4f", "5f", "110 Hz"];
  const tickvals = ticktext.map((_, n) => (n ? 3.6 * n - 1 : 0));
  return draw("bins", traces, { tickvals, ticktext, showgrid: false }, { ...VOLTS });
}

const VOLTS = { type: "log", range: [-5.3, 0.8], tickvals: [1, 1e-2, 1e-4], ticktext: ["1 V", "10 mV", "100 µV"] };
const curve = (y, dx) => ({ y, x0: 0, dx, mode: "lines", line: { color: COLOURS.snapshot_fit, width: 1 } });

export function drawCharts({ gyro, against_truth, ladder, swing, bins, snapshot }) {
  document.getElementById("ladder-note").textContent =
    `gyroscope ${gyro}: ${against_truth ? "dots are errors against the truth, lines the stated σ" : "stated uncertainty"}`;
  document.getElementById("swing-note").textContent = swing ? `phase_difference − ${swing.centre_hz.toFixed(4)} Hz` : "";
  const marker = { color: COLOURS.phase_difference, size: 4 };
  return Promise.all([
    drawLadder(ladder, against_truth),
    draw("swing", swing ? [{ x: swing.hours, y: swing.offset_uhz, mode: "markers", marker }] : [], { ticksuffix: " h" }, { ticksuffix: " µHz" }),
    drawBins(bins),
    draw("wave", snapshot ? [curve(snapshot.volts, snapshot.step_ms)] : [], { ticksuffix: " ms" }, { ticksuffix: " V" }),
    draw("spectrum", snapshot ? [curve(snapshot.amplitude_v, snapshot.step_hz)] : [], { ticksuffix: " Hz" }, { ...VOLTS }),
  ]);
}
