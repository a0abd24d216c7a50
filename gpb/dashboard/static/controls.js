// The commands that the page can send, and their history.
import { byId, element, fill, say } from "./dom.js";
import { inTheUnit, readSize } from "./size.js";

const REST_MS = 700; // a button ignores a second press for this long, and until its answer has come
const form = byId("inject");
const fieldset = byId("controls").querySelector("fieldset");
let target = {};
let kinds = {};

function answer(className, textContent) {
  Object.assign(byId("answer"), { className, textContent });
}

async function send(button, words, name, args = {}) {
  if (button.ariaDisabled === "true") return;
  button.ariaDisabled = "true";
  const rest = new Promise((resolve) => setTimeout(resolve, REST_MS));
  const body = JSON.stringify({ craft: target.craft, run: target.run, name, args });
  answer("dim", `${words}: sent`);
  try {
    const result = await (await fetch("command", { method: "POST", headers: { "Content-Type": "application/json" }, body })).json();
    const state = result.state === "accepted" ? "accepted, and waits for the next pass" : result.state;
    answer(result.reason ? "warn" : "dim", `${words}: ${result.reason ?? state}`);
  } catch {
    answer("warn", `${words}: the dashboard's server did not answer. The history shows whether it ran.`);
  }
  await rest;
  button.ariaDisabled = "false";
}

const describe = (kind, size) => `a ${kind.replace("_", " ")} of ${inTheUnit(size, kinds[kind])} on gyroscope ${target.gyro}`;
const inject = (button, kind, size) => send(button, describe(kind, size), "inject", { kind, size, gyro: target.gyro });

function showPreview() {
  const kind = form.elements.kind.value;
  const { size, problem } = readSize(form.elements.size.value, kinds[kind]);
  say("preview", problem ?? `This will inject ${describe(kind, size)}.`);
  byId("preview").className = problem ? "warn" : "dim";
  form.elements.size.ariaInvalid = Boolean(problem);
  return { kind, size, problem };
}

function showKind() {
  const { unit, usual } = kinds[form.elements.kind.value];
  form.elements.size.value = usual;
  say("unit", unit);
  showPreview();
}

export function disableControls(reason) {
  fieldset.disabled = true;
  say("controls-note", reason);
}

export function showControls({ craft, run, mission, services, commands, event_kinds }, gyro) {
  target = { craft, run, gyro, paused: mission?.paused };
  kinds = event_kinds;
  if (!form.elements.kind.length) {
    form.elements.kind.append(...Object.keys(kinds).map((value) => element("option", { value }, value.replace("_", " "))));
    showKind();
  }
  showPreview();
  if (mission?.replay) disableControls("a replay takes no commands");
  else if (!["up", "paused"].includes(services.spacecraft)) disableControls("none is flying");
  else {
    fieldset.disabled = false;
    say("controls-note", `events hit gyroscope ${gyro}`);
  }
  say("pause", mission?.paused ? "Resume" : "Pause");
  for (const button of document.querySelectorAll("[data-speed]")) {
    button.setAttribute("aria-pressed", button.dataset.speed === String(mission?.speed ?? "max"));
  }
  fill("commands", commands, ({ clock, text, state, reason }) =>
    element("li", { className: state }, element("time", {}, clock), element("span", {}, `${text}: ${state}${reason ? `, ${reason}` : ""}`)));
}

// The system's double click may be slower than the button's rest.
fieldset.addEventListener("click", (event) => {
  if (event.detail > 1 && event.target.closest("button")) {
    event.preventDefault();
    event.stopPropagation();
  }
}, true);
form.elements.kind.addEventListener("change", showKind);
form.elements.size.addEventListener("input", showPreview);
form.addEventListener("submit", (event) => {
  event.preventDefault();
  const { kind, size, problem } = showPreview();
  if (problem) answer("warn", `Not sent. ${problem}`);
  else inject(form.querySelector("button"), kind, size);
});
const onClick = (button, action) => button.addEventListener("click", () => action(button));
onClick(byId("step"), (button) => inject(button, "frequency_step", 50e-9));
onClick(byId("burst"), (button) => send(button, "snapshots for 30 min", "snapshot_burst", { minutes: 30 }));
onClick(byId("outage"), (button) => send(button, "an outage of 3 h", "outage", { hours: 3 }));
onClick(byId("pause"), (button) => send(button, button.textContent.toLowerCase(), target.paused ? "resume" : "pause"));
for (const one of document.querySelectorAll("[data-speed]")) {
  onClick(one, (button) => send(button, `speed ${button.textContent}`, "set_speed", { speed: Number(button.dataset.speed) || "max" }));
}
