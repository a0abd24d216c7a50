// One chart: its theme, its zoom, and its CSV. Only numbers and our own labels go in, since Plotly reads markup in text.
import { byId, clock, downloadCsv, element, say } from "./dom.js";

const CONFIG = { displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d"]], showTips: false };
const TIME = "time"; // the charts against time share their zoom
const charts = new Map();
const held = new Map(); // the ranges that the user has chosen
const isTouch = matchMedia("(pointer: coarse)").matches;
// On a touch screen a drag scrolls the page. A chart's own button asks for one drag that does not.
const USUAL_DRAG = isTouch ? false : "zoom";
let dragmode = USUAL_DRAG;
let pressed = false;
let subject = {};

addEventListener("pointerdown", (event) => (pressed = Boolean(event.target.closest(".plot"))), true);
for (const type of ["pointerup", "pointercancel", "blur"]) addEventListener(type, () => (pressed = false), true);

export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

// The mission time that the user has zoomed into, if any.
export const zoomS = () => held.get(TIME)?.map((hours) => hours * 3600);

export function backToLive() {
  held.clear();
  byId("live").hidden = true;
}

// Another flight drops every zoom. Another gyroscope keeps only the time, since its values are elsewhere.
export function showSubject(next) {
  if (["craft", "run", "flight"].some((part) => next[part] !== subject[part])) held.clear();
  if (next.gyro !== subject.gyro) for (const key of held.keys()) if (key !== TIME) held.delete(key);
  byId("live").hidden = !held.size;
  subject = next;
}

// A chart's reference stays as it first was, through a reload too, so that no past point ever reads differently.
// `value` is the reference if there is none yet, and is kept if it `isFirm`.
export function reference(name, value, isFirm) {
  const kept = JSON.parse(sessionStorage.getItem(referenceKey(name)));
  if (!kept && isFirm) sessionStorage.setItem(referenceKey(name), JSON.stringify(value));
  return kept ?? value;
}

const referenceKey = (name) => [name, subject.craft, subject.run, subject.flight, subject.gyro].join(" ");
export const dropReference = (name) => sessionStorage.removeItem(referenceKey(name));
export const dropYZoom = (id) => held.delete(`${id} y`);

function hold(id, change) {
  const layout = byId(id).layout;
  dragmode = change.dragmode ?? (isTouch ? USUAL_DRAG : dragmode);
  if (change["xaxis.autorange"] || change["xaxis.range"]) backToLive(); // a double click
  if ("xaxis.range[0]" in change) held.set(charts.get(id).xKey, [...layout.xaxis.range]);
  if ("yaxis.range[0]" in change) held.set(`${id} y`, [...layout.yaxis.range]);
  byId("live").hidden = !held.size;
  setTimeout(() => draw(id, ...charts.get(id).asked)); // at once, and even if the server has gone
}

// Each trace's `meta` is its table: a column for each name, with a row for each point. A map has a row for each cell.
function rowsInView(id) {
  const { data, layout } = byId(id);
  const within = (value, { range = [-Infinity, Infinity], type }) => {
    const place = type === "log" ? Math.log10(value) : value;
    return value !== null && place >= range[0] && place <= range[1];
  };
  return data.filter((trace) => trace.meta && trace.visible !== "legendonly").flatMap(({ name, x, y, z, meta }) => {
    const places = z ? y.flatMap((north) => x.map((east) => [east, north])) : x.map((value, k) => [value, y[k]]);
    const row = (k) => ({ series: name, ...Object.fromEntries(Object.entries(meta).map(([column, cells]) => [column, cells[k]])) });
    return places.flatMap(([across, up], k) => (within(across, layout.xaxis) && within(up, layout.yaxis) ? [row(k)] : []));
  });
}

function saveCsv(id) {
  const { constants, subject: { craft, run, gyro, epoch_utc } } = charts.get(id);
  const rows = rowsInView(id).map((row) => {
    const { ok, ...cells } = { ...row, ...constants };
    if ("time_s" in cells) cells.time_utc = new Date(Date.parse(epoch_utc) + 1000 * cells.time_s).toISOString();
    return { ...cells, ...(ok === undefined ? {} : { quality: ok ? "ok" : "provisional" }), craft, run, gyro };
  });
  const fullestFirst = rows.map(Object.keys).sort((one, other) => other.length - one.length);
  const columns = [...new Set(["series", ...fullestFirst.flat()])];
  downloadCsv([id, craft, run, `gyro${gyro}`], [columns, ...rows.map((row) => columns.map((column) => row[column]))]);
}

function adopt(id) {
  const node = byId(id);
  node.on("plotly_relayout", (change) => hold(id, change));
  const button = element("button", { type: "button", className: "csv", textContent: "CSV", title: "Save what is shown" });
  button.addEventListener("click", () => saveCsv(id));
  node.parentElement.querySelector("h2").append(button);
  node.append(element("p", { className: "empty" }));
}

// `about` has the `note` that says what is shown and for when, any `warning`, and the CSV's `constants`. Its `empty` says
// why there may be no traces, `sparse` why a time may have no points, and `lack` what the history has not given.
export async function draw(id, about, traces, layout) {
  const node = byId(id);
  const xKey = layout.xaxis?.ticksuffix === " h" ? TIME : `${id} x`;
  const before = charts.get(id);
  const isZoomed = held.has(xKey) || held.has(`${id} y`);
  const isHeld = isZoomed && xKey !== TIME; // it shows one instant, which a newer one would replace
  if (isHeld) [about, traces, layout] = before.asked;
  const range = (key) => (held.has(key) ? { range: [...held.get(key)], autorange: false } : {});
  const axis = { gridcolor: colour("edge"), zeroline: false, automargin: true, visible: traces.length > 0 };
  const hidden = new Set((node.data ?? []).filter((trace) => trace.visible === "legendonly").map((trace) => trace.name));
  // Chosen labels may all lie outside a zoom.
  const anyLabels = held.has(`${id} y`) && layout.yaxis?.tickvals ? { tickmode: "auto", tickformat: "~s", ticksuffix: about.yUnit } : {};
  const isNarrow = isTouch || innerWidth <= 700; // the toolbar then gets a strip of its own
  const whole = {
    width: node.clientWidth,
    height: node.clientHeight,
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    font: { color: colour("dim"), size: 11, family: "system-ui, sans-serif" },
    modebar: { bgcolor: colour("panel"), color: colour("dim"), activecolor: colour("blue") },
    legend: { orientation: "h", x: 0, y: 0, yref: "container", yanchor: "bottom", itemsizing: "constant" },
    showlegend: false,
    hovermode: "closest",
    dragmode,
    ...layout,
    margin: { l: 52, r: 8, t: isNarrow ? 28 : 8, b: 24, ...layout.margin },
    xaxis: { ...axis, ...layout.xaxis, ...range(xKey) },
    yaxis: { ...axis, ...layout.yaxis, ...range(`${id} y`), ...anyLabels },
  };
  const key = JSON.stringify([about, subject, traces, whole]);
  if (pressed || before?.key === key) return; // drawing would end a drag
  charts.set(id, { ...about, key, xKey, subject, asked: [about, traces, layout] });
  const visible = (trace) => ({ ...trace, visible: hidden.has(trace.name) ? "legendonly" : true });
  await Plotly.react(node, traces.map(visible), whole, CONFIG);
  if (!before) adopt(id);
  const isEmpty = !hidden.size && !rowsInView(id).some(({ series }) => series !== "truth");
  const nothing = `${isZoomed ? "Nothing is in this zoom" : "Nothing has come in this time"}. ${about.sparse ?? ""}`;
  const isLoading = about.lack?.startsWith("Loading");
  const reason = subject.gone ?? (isLoading ? about.lack : `${traces.length ? nothing : about.empty} ${about.lack ?? ""}`);
  node.querySelector(".empty").textContent = isEmpty ? reason : "";
  say(`${id}-note`, [`gyroscope ${subject.gyro}`, traces.length && about.note, isHeld && "held by the zoom"].filter(Boolean).join(", "));
  say(`${id}-warning`, isEmpty ? "" : [about.warning, about.lack].filter(Boolean).join(" "));
}

// A trace of a table against its `time_s`. `words` gives a value as the hover shows it.
export function against(name, table, values, words, style) {
  const timesS = table.time_s;
  return {
    name,
    meta: table,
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
