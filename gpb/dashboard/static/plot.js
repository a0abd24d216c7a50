// One chart: its theme, its zoom, and its CSV. Only numbers and our own labels go in, since Plotly reads markup in text.
import { byId, clock, downloadCsv, element } from "./dom.js";

const CONFIG = { displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d"]], showTips: false };
const TIME = "time"; // the charts against time share their zoom
const charts = new Map();
const held = new Map(); // the ranges that the user has chosen
// On a touch screen a drag scrolls the page, until a chart's own button asks for more.
let dragmode = matchMedia("(pointer: coarse)").matches ? false : "zoom";
let pressed = false;

addEventListener("pointerdown", (event) => (pressed = Boolean(event.target.closest(".plot"))), true);
for (const type of ["pointerup", "pointercancel", "blur"]) addEventListener(type, () => (pressed = false), true);

export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

// The mission time that the user has zoomed into, if any.
export const zoomS = () => held.get(TIME)?.map((hours) => hours * 3600);

export function backToLive() {
  held.clear();
  byId("live").hidden = true;
}

function hold(id, change) {
  const layout = byId(id).layout;
  dragmode = change.dragmode ?? dragmode;
  if (change["xaxis.autorange"] || change["xaxis.range"]) return backToLive(); // a double click
  if ("xaxis.range[0]" in change) held.set(charts.get(id).xKey, [...layout.xaxis.range]);
  if ("yaxis.range[0]" in change) held.set(`${id} y`, [...layout.yaxis.range]);
  byId("live").hidden = !held.size;
}

function csvRows(id) {
  const { x, y } = charts.get(id);
  const { data, layout } = byId(id);
  const within = (value, { range, type }) => {
    const place = type === "log" ? Math.log10(value) : value;
    return value !== null && place >= range[0] && place <= range[1];
  };
  const rows = [];
  for (const trace of data.filter((one) => one.visible !== "legendonly")) {
    if (trace.z) {
      trace.y.forEach((north, row) => trace.x.forEach((east, k) => rows.push([trace.name, east, north, trace.z[row][k]])));
    } else {
      trace.y.forEach((value, k) => rows.push([trace.name, trace.x[k], value, trace.meta?.extra?.[k]]));
    }
  }
  const inView = rows.filter((row) => within(row[1], layout.xaxis) && within(row[2], layout.yaxis));
  return [["series", x, y, charts.get(id).extra ?? "sigma"], ...inView];
}

function adopt(id) {
  const node = byId(id);
  node.on("plotly_relayout", (change) => hold(id, change));
  const button = element("button", { type: "button", className: "csv", textContent: "CSV", title: "Save what is shown" });
  button.addEventListener("click", () => downloadCsv(id, csvRows(id)));
  node.parentElement.querySelector("h2").append(button);
}

// `columns` names x, y and the optional fourth column of the CSV.
export async function draw(id, columns, traces, layout) {
  const node = byId(id);
  const xKey = layout.xaxis?.ticksuffix === " h" ? TIME : `${id} x`;
  const range = (key) => (held.has(key) ? { range: [...held.get(key)], autorange: false } : {});
  const axis = { gridcolor: colour("edge"), zeroline: false, automargin: true };
  const hidden = new Set((node.data ?? []).filter((trace) => trace.visible === "legendonly").map((trace) => trace.name));
  const whole = {
    width: node.clientWidth,
    height: node.clientHeight,
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    font: { color: colour("dim"), size: 11, family: "system-ui, sans-serif" },
    modebar: { bgcolor: colour("panel"), color: colour("dim"), activecolor: colour("blue") },
    margin: { l: 52, r: 8, t: 8, b: 24 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemsizing: "constant" },
    showlegend: false,
    hovermode: "closest",
    dragmode,
    ...layout,
    xaxis: { ...axis, ...layout.xaxis, ...range(xKey) },
    yaxis: { ...axis, ...layout.yaxis, ...range(`${id} y`) },
  };
  const before = charts.get(id);
  const key = JSON.stringify([traces, whole]);
  if (pressed || before?.key === key) return; // drawing would end a drag
  charts.set(id, { ...columns, key, xKey });
  const visible = (trace) => ({ ...trace, visible: hidden.has(trace.name) ? "legendonly" : true });
  await Plotly.react(node, traces.map(visible), whole, CONFIG);
  if (!before) adopt(id);
}

// A trace against mission time. `words` gives a value as the hover shows it.
export function against(name, timesS, values, words, style) {
  return {
    name,
    x: timesS.map((timeS) => (timeS === null ? null : timeS / 3600)),
    y: values,
    text: timesS.map((timeS, k) => (values[k] === null ? "" : `${clock(Math.max(timeS, 0))}<br>${words(values[k], k)}`)),
    hoverinfo: "text+name",
    ...style,
  };
}

// An axis that ends at the clock, so that a gap shows, with the log's entries marked on it.
export function timeLayout({ nowS, marks }, firstS, shapes = []) {
  const first = Math.max(Math.min(firstS, nowS - 600), 0);
  const mark = ({ kind, first_s, last_s }) => {
    const color = colour(kind === "anomaly" ? "anomaly" : "bad");
    const line = { color, width: 1, dash: kind === "anomaly" ? "solid" : "dot" };
    const across = { yref: "paper", y0: 0, y1: 1, x0: first_s / 3600, x1: last_s / 3600 };
    return { ...across, name: kind, type: "rect", fillcolor: color, opacity: 0.45, layer: "below", line };
  };
  return {
    xaxis: { ticksuffix: " h", range: [first / 3600, (Math.max(nowS, 600) + (nowS - first) / 200) / 3600] },
    shapes: [...shapes, ...marks.map(mark)],
  };
}
