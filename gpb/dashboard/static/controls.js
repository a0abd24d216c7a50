// The commands that the page can send, and their history.
import { byId, element, fill, say } from "./dom.js";
import { inTheUnit, readSize } from "./size.js";

const REST_MS = 700; // a button ignores a second press for this long, and until its answer has come
const CLOCK_COMMANDS = ["pause", "resume", "set_speed"]; // a repeat is harmless, and may be meant
const SERVER_SILENT = { state: "unanswered", reason: "the dashboard's server did not answer" };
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
  const order = { craft: target.craft, run: target.run, name, args };
  // Until it is answered, a command keeps its id, with which the spacecraft runs it only once.
  const key = `unanswered ${JSON.stringify(order)}`;
  const id = sessionStorage.getItem(key) ?? crypto.getRandomValues(new Uint32Array(2)).join("-");
  const earlier = target.commands.find((command) => command.id === id);
  if (!CLOCK_COMMANDS.includes(name)) sessionStorage.setItem(key, id);
  answer("dim", `${words}: sent`);
  const request = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify({ ...order, id }) };
  const { state, reason } = await fetch("command", request).then((response) => response.json()).catch(() => SERVER_SILENT);
  if (state === "unanswered") answer("warn", `${words}: ${reason}, so it may have run. Pressing again cannot run it twice.`);
  else {
    const outcome = state === "accepted" ? "accepted, and waits for the next pass" : state;
    answer(reason ? "warn" : "dim", `${words}: ${reason ?? (earlier ? `already ${outcome} on ${earlier.clock}, and not again` : outcome)}`);
    sessionStorage.removeItem(key);
  }
  await rest;
  button.ariaDisabled = "false";
}

// The gyroscopes share one clock.
const gyroFor = (kind) => (kind === "clock_step" ? undefined : target.gyro);
const describe = (kind, size) =>
  `a ${kind.replace("_", " ")} of ${inTheUnit(size, kinds[kind])} on ${gyroFor(kind) ? `gyroscope ${target.gyro}` : "every gyroscope"}`;
const inject = (button, kind, size) => send(button, describe(kind, size), "inject", { kind, size, gyro: gyroFor(kind) });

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
  target = { craft, run, gyro, commands, paused: mission?.paused };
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
fieldset.addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && event.preventDefault());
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
