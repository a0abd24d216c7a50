// The picture of the rotor: its flux, its polhode and its scale factor.
import { clock, say } from "./dom.js";
import { against, colour, draw, timeLayout, zoomS } from "./plot.js";

const NO_SURVEY = "The ground has not surveyed this rotor yet. It needs a fit that has seen a whole polhode period.";
const whyEmpty = (survey) => (survey?.reason ? `Not known yet: ${survey.reason}. ${survey.next ?? ""}` : NO_SURVEY);

function aboutFlux(flux) {
  const doubts = [flux?.has_changed && "The flux has changed since.", flux?.reason && `Provisional, so its features may be artefacts: ${flux.reason}.`];
  return { note: `from the data of ${flux?.span}`, warning: doubts.filter(Boolean).join(" "), empty: whyEmpty(flux) };
}

function drawFlux(flux) {
  const { x, y, z } = flux?.map ?? {};
  const traces = z ? [{
    ...flux.map,
    name: "flux",
    meta: { longitude_deg: y.flatMap(() => x), latitude_deg: y.flatMap((north) => x.map(() => north)), signal_v: z.flat() },
    opacity: flux.ok ? 1 : 0.45,
    colorbar: { thickness: 10, outlinewidth: 0, ticksuffix: " V" },
    hovertemplate: "%{x:.0f}°, %{y:.1f}°: %{z:.3f} V<extra></extra>",
  }] : [];
  const axis = (text) => ({ ticksuffix: "°", showgrid: false, title: { text } });
  const constants = { data_from_s: flux?.first_s, data_to_s: flux?.last_s, ok: flux?.ok };
  return draw("flux", { ...aboutFlux(flux), constants }, traces, { xaxis: axis("longitude, from I1 toward I2"), yaxis: axis("latitude") });
}

function drawPolhode(polhode) {
  const lines = { measured: { color: colour("blue"), width: 4 }, truth: { color: colour("truth"), width: 1, dash: "dash" } };
  const traces = Object.entries(lines).filter(([name]) => polhode?.[name]).map(([name, line]) => {
    const { x, y } = polhode[name];
    return { name, x, y, meta: { toward_i1_deg: x, toward_i2_deg: y }, mode: "lines", line, hovertemplate: "%{x:.2f}°, %{y:.2f}°" };
  });
  const about = {
    note: polhode && `as of ${clock(Math.max(polhode.time_s, 0))}${polhode.ok ? `: ${polhode.text}` : ""}`,
    warning: polhode?.ok ? "" : polhode?.text,
    empty: whyEmpty(polhode),
    constants: { time_s: polhode?.time_s, ok: polhode?.ok },
  };
  return draw("polhode", about, traces, {
    xaxis: { ticksuffix: "°", title: { text: "toward I1" } },
    yaxis: { ticksuffix: "°", title: { text: "toward I2" }, scaleanchor: "x" },
    showlegend: true,
  });
}

function drawScaleFactor(flux, lack, time) {
  const { scale_factor: ours, truth } = flux ?? {};
  const words = (v, k) => `${v.toFixed(4)} ± ${ours.sigma_volts_per_rad[k].toPrecision(2)} V/rad${ours.ok[k] ? "" : ", provisional"}`;
  const traces = [
    ours && against("measured", ours, ours.volts_per_rad, words, { mode: "lines", line: { color: colour("blue"), width: 1.5 } }),
    truth && against("truth", truth, truth.volts_per_rad, (v) => `${v.toFixed(4)} V/rad`, { mode: "markers", marker: { color: colour("truth"), size: 3 } }),
  ].filter(Boolean);
  const about = { ...aboutFlux(flux), lack, sparse: "No survey covers this time." };
  about.note = zoomS() ? "from each survey that covers the zoom" : `${about.note}, to ${flux?.accuracy} of its rms`;
  say("next-survey", flux?.next ?? "");
  // The last survey stays in view, however old it is.
  const layout = { ...timeLayout(time, flux?.first_s ?? 0), yaxis: { title: { text: "V/rad" } }, showlegend: true };
  return draw("scale-factor", about, traces, layout);
}

export const drawRotor = ({ polhode, flux, lacks }, time) =>
  Promise.all([drawFlux(flux), drawPolhode(polhode), drawScaleFactor(flux, lacks.flux, time)]);
