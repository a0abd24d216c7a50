// The commands that the page can send, and their history.
import { byId, element, fill, say } from "./dom.js";

// For each kind of event: its unit here, that unit in the command's, and a size that the ground soon finds.
const EVENTS = {
  frequency_step: ["nHz", 1e-9, 50],
  decay_step: ["pHz/s", 1e-12, 10],
  clock_step: ["µs", 1e-6, 1],
  gain_step: ["%", 0.01, 1],
  flux_move: ["rad", 1, 0.2],
};
const form = byId("inject");
let target = {};

async function send(name, args = {}) {
  const body = JSON.stringify({ craft: target.craft, run: target.run, name, args });
  const show = (className, text) => Object.assign(byId("answer"), { className, textContent: `${name}: ${text}` });
  show("dim", "sent");
  try {
    const answer = await (await fetch("command", { method: "POST", headers: { "Content-Type": "application/json" }, body })).json();
    show(answer.reason ? "warn" : "dim", answer.reason ?? answer.state);
  } catch {
    show("warn", "the dashboard's server did not answer. The history shows whether it ran.");
  }
}

function inject(kind, size) {
  return send("inject", { kind, size: Number((size * EVENTS[kind][1]).toPrecision(12)), gyro: target.gyro });
}

function showKind() {
  const [unit, , size] = EVENTS[form.elements.kind.value];
  form.elements.size.value = size;
  say("unit", unit);
}

export function showControls({ craft, run, mission, services, commands }, gyro) {
  target = { craft, run, gyro, paused: mission?.paused };
  const isListening = ["up", "paused"].includes(services.spacecraft) && !mission?.replay;
  byId("controls").querySelector("fieldset").disabled = !isListening;
  say("controls-note", isListening ? `events hit gyroscope ${gyro}` : mission?.replay ? "a replay takes no commands" : "none is flying");
  say("pause", mission?.paused ? "Resume" : "Pause");
  for (const button of document.querySelectorAll("[data-speed]")) {
    button.setAttribute("aria-pressed", button.dataset.speed === String(mission?.speed ?? "max"));
  }
  fill("commands", commands, ({ clock, text, state, reason }) =>
    element("li", { className: state }, element("time", {}, clock), element("span", {}, `${text}: ${state}${reason ? `, ${reason}` : ""}`)));
}

form.elements.kind.append(...Object.keys(EVENTS).map((value) => element("option", { value }, value.replace("_", " "))));
form.elements.kind.addEventListener("change", showKind);
form.addEventListener("submit", (event) => {
  event.preventDefault();
  inject(form.elements.kind.value, form.elements.size.valueAsNumber);
});
byId("step").addEventListener("click", () => inject("frequency_step", 50));
byId("burst").addEventListener("click", () => send("snapshot_burst", { minutes: 30 }));
byId("outage").addEventListener("click", () => send("outage", { hours: 3 }));
byId("pause").addEventListener("click", () => send(target.paused ? "resume" : "pause"));
for (const button of document.querySelectorAll("[data-speed]")) {
  button.addEventListener("click", () => send("set_speed", { speed: Number(button.dataset.speed) || "max" }));
}
showKind();
