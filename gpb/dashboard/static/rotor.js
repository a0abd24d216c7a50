// The picture of the rotor: its flux, its polhode and its scale factor.
import { byId, clock, say } from "./dom.js";
import { against, colour, draw, timeLayout } from "./plot.js";

const NO_SURVEY = "The ground has not surveyed this rotor yet. It needs a fit that has seen a whole polhode period.";
const whyEmpty = (survey) => (survey?.reason ? `Not known yet: ${survey.reason}.` : NO_SURVEY);

function drawFlux(flux) {
  const traces = flux?.map ? [{
    ...flux.map,
    name: "flux",
    opacity: flux.ok ? 1 : 0.45,
    colorbar: { thickness: 10, outlinewidth: 0, ticksuffix: " V" },
    hovertemplate: "%{x:.0f}°, %{y:.1f}°: %{z:.3f} V<extra></extra>",
  }] : [];
  const axis = (text) => ({ ticksuffix: "°", showgrid: false, title: { text } });
  const layout = { xaxis: axis("longitude, from I1 toward I2"), yaxis: axis("latitude") };
  const constants = flux && { time_s: flux.time_s, quality: flux.ok ? "ok" : "provisional" };
  return draw("flux", { x: "longitude_deg", y: "latitude_deg", extra: "volts", constants, empty: whyEmpty(flux) }, traces, layout);
}

function drawPolhode(polhode) {
  const path = (name, line) => ({ name, ...polhode[name], mode: "lines", line, hovertemplate: "%{x:.2f}°, %{y:.2f}°" });
  const lines = { measured: { color: colour("blue"), width: 4 }, truth: { color: colour("truth"), width: 1, dash: "dash" } };
  const traces = Object.entries(lines).filter(([name]) => polhode?.[name]).map(([name, line]) => path(name, line));
  return draw("polhode", { x: "toward_i1_deg", y: "toward_i2_deg", empty: whyEmpty(polhode) }, traces, {
    xaxis: { ticksuffix: "°", title: { text: "toward I1" } },
    yaxis: { ticksuffix: "°", title: { text: "toward I2" }, scaleanchor: "x" },
    showlegend: true,
  });
}

function drawScaleFactor(flux, time) {
  const traces = [];
  if (flux?.scale_factor) {
    const { time_s, value, sigma } = flux.scale_factor;
    const style = { mode: "lines", line: { color: colour("blue"), width: 1.5 }, meta: { extra: sigma } };
    traces.push(against("measured", time_s, value, (v, k) => `${v.toFixed(4)} ± ${sigma[k].toPrecision(2)} V/rad`, style));
  }
  if (flux?.truth) {
    const style = { mode: "markers", marker: { color: colour("truth"), size: 3 } };
    traces.push(against("truth", flux.truth.time_s, flux.truth.value, (v) => `${v.toFixed(4)} V/rad`, style));
  }
  const layout = { ...timeLayout(time, time.nowS - 86400), yaxis: { title: { text: "V/rad" } }, showlegend: true };
  return draw("scale-factor", { x: "mission_time_h", y: "volts_per_rad", empty: whyEmpty(flux) }, traces, layout);
}

export function drawRotor({ gyro, polhode, flux }, time) {
  const whose = (survey) => `gyroscope ${gyro}${survey ? `, as of ${clock(Math.max(survey.time_s, 0))}` : ""}`;
  say("polhode-note", whose(polhode));
  say("flux-note", whose(flux));
  say("flux-warning", flux?.map && !flux.ok ? `Provisional, so its features may be artefacts: ${flux.reason}.` : "");
  say("polhode-text", polhode?.text ?? "The ground has not measured it yet.");
  say("scale-factor-note", flux?.text ?? "");
  byId("polhode-text").className = polhode && !polhode.ok ? "warn" : "dim";
  byId("scale-factor-note").className = flux && !flux.ok ? "warn" : "dim";
  return Promise.all([drawFlux(flux), drawPolhode(polhode), drawScaleFactor(flux, time)]);
}
