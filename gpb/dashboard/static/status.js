// All that is above the charts, and the log.
import { byId, downloadCsv, element, fill, say, whole } from "./dom.js";

const ORBIT_SPAN_S = 12 * 3600;
const NAMES = { broker: "broker", spacecraft: "spacecraft", ground: "ground station" };
const GUIDE_STAR = {
  GSI: "guide star invalid: the Earth hides it, so frames are taken",
  GSV: "guide star valid: it is in view, so no frames are taken",
};
let logged = { log: [] };

export function showMission({ mission, craft, crafts, run, scenario, services, commands }) {
  const commanded = commands.some(({ state }) => state !== "refused") ? " with commands" : "";
  const parts = [`${mission?.replay ? "archive of" : "simulated"} spacecraft ${craft}`];
  if (scenario) parts.push(`scenario ${scenario}${commanded}`);
  if (run) parts.push(`run ${run}`);
  say("identity", parts.join(" · "));
  byId("identity").title = parts.join(" · ");
  const mode = mission?.replay ? "replay" : { up: "live", paused: "paused", finished: "run ended" }[services.spacecraft];
  say("mode", mode ? `spin frequency, ${mode}` : "spin frequency");

  fill("craft", crafts, ({ name, flying }) => element("option", { value: name, textContent: flying ? name : `${name} (silent)` }));
  Object.assign(byId("craft"), { hidden: crafts.length < 2, value: craft });
  const others = crafts.filter(({ name, flying }) => flying && name !== craft).map(({ name }) => name);
  const isSilent = !crafts.some(({ name, flying }) => flying && name === craft);
  say("others", isSilent && others.length ? `Nothing is heard of ${craft}. On this broker now: ${others.join(", ")}.` : "");

  const pace = mission?.paused ? "paused" : mission?.speed === null ? "full speed" : `${mission?.speed}× real time`;
  const isRunning = ["up", "paused"].includes(services.spacecraft);
  say("clock", mission?.clock ?? "waiting for the spacecraft");
  say("utc", mission ? `${mission.time_utc.slice(0, 19).replace("T", " ")} UTC${isRunning ? `, ${pace}` : ""}` : "");
  say("contact", mission?.contact ?? "");
  byId("contact").className = `chip ${mission?.contact && mission.in_contact ? "up" : "waiting"}`;
  if (mission?.contact) byId("contact-row").hidden = false; // it then keeps its room, so that nothing below it moves
  Object.assign(byId("playback"), { hidden: (mission?.playback ?? null) === null, value: mission?.playback ?? 0 });
  say("guide-star", mission?.guide_star ?? "");
  say("guide-star-meaning", GUIDE_STAR[mission?.guide_star] ?? "");
}

export function showTimeline(received, { nowS, marks }) {
  const percent = (timeS) => 100 * Math.min(Math.max(1 + (timeS - nowS) / ORBIT_SPAN_S, 0), 1);
  const pieces = [
    ...(received?.frames_s ?? []).map((span) => ["frames", ...span]),
    ...(received?.snapshots_s ?? []).map((span) => ["burst", ...span]),
    ...marks.map(({ kind, first_s, last_s, text }) => [`mark ${kind}`, first_s, last_s, text]),
  ];
  const inView = pieces.filter(([, firstS, lastS]) => lastS > nowS - ORBIT_SPAN_S && firstS <= nowS);
  const placed = inView.map(([className, firstS, lastS, title]) => [className, percent(firstS), percent(lastS), title ?? ""]);
  fill("orbit", placed, ([className, left, right, title]) =>
    element("i", { className, title, style: `left: ${left}%; width: ${right - left}%` }));
}

export function showServices(services, problems) {
  const gone = [];
  for (const [id, state] of Object.entries(services)) {
    byId(id).className = `chip ${state}`;
    say(id, state === "waiting" ? `waiting for the ${NAMES[id]}` : `${NAMES[id]} ${state}`);
    if (state === "gone") gone.push(`The ${NAMES[id]} is gone. Showing the last values until it is back.`);
  }
  fill("alarms", [...gone, ...problems], (textContent) => element("li", { textContent }));
  byId("alarms").title = [...gone, ...problems].join("\n");
}

export function showLink({ link, data_age_s, services, alarms, cut }) {
  const counts = Object.entries(link).map(([name, count]) => `${whole(count)} ${name}`);
  say("link", counts.join(" · "));
  say("data-age", data_age_s === null ? "" : `last packet ${data_age_s.toFixed(1)} s ago by the wall clock`);
  const where = (alarm) => (alarm.gyro ? ` on gyroscope ${alarm.gyro}` : "");
  const raised = alarms.map((alarm) => `${alarm.alarm.replace("_", " ")}${where(alarm)}: ${alarm.detail}`);
  showServices(services, cut ? [cut, ...raised] : raised);
}

export function showCard(card) {
  let node = byId(`gyro${card.gyro}`);
  if (!node) {
    node = Object.assign(byId("card").content.firstElementChild.cloneNode(true), { id: `gyro${card.gyro}`, value: card.gyro });
    byId("gyros").append(node);
  }
  const years = card.years ? ` · ${whole(card.years)} years` : "";
  const texts = {
    name: `Gyroscope ${card.gyro}`,
    state: card.frequency && `spin ${card.state}`,
    frequency: card.frequency ? `${card.frequency.replace(/(?<=\.(\d{3})+)(?=\d)/g, "\u2009")} Hz` : "no data",
    age: card.age && `${card.age} old in mission time`,
    sigma: card.sigma && `± ${card.sigma} at ${card.clock}`,
    error: card.error && `${card.error} off the truth at that instant`,
    decay: card.decay ? `decay ${card.decay} nHz/s${years}` : card.frequency && "decay not known",
    reason: card.reason,
  };
  for (const [name, text] of Object.entries(texts)) node.querySelector(`.${name}`).textContent = text ?? "";
  node.querySelector(".reason").title = card.reason ?? "";
  node.dataset.state = card.state;
}

export function showServerGone() {
  showServices({ broker: "unknown", spacecraft: "unknown", ground: "unknown" }, ["The dashboard's server is gone. Trying again."]);
  say("mode", "spin frequency");
  for (const id of ["data-age", "contact", "guide-star-meaning"]) say(id, "");
  byId("contact").className = "chip";
  byId("playback").hidden = true;
  say("utc", "when last heard");
  for (const node of document.querySelectorAll(".card:not([data-state=none])")) {
    node.dataset.state = "stale";
    node.querySelector(".state").textContent = "stale";
    node.querySelector(".age").textContent = "its age is not known";
  }
}

export function showLog({ log, craft, run }) {
  logged = { log, craft, run };
  const count = log.filter(({ kind }) => kind !== "withdrawn").length;
  say("log-count", count ? String(count) : "");
  fill("log", log, ({ kind, gyro, clock, text }) =>
    element("li", { className: kind }, element("time", {}, clock), element("b", {}, gyro ? `G${gyro}` : "all"), element("span", {}, text)));
}

byId("log-csv").addEventListener("click", () => {
  const columns = ["kind", "gyro", "first_s", "last_s", "text"];
  const { log, craft, run } = logged;
  const rows = log.map((entry) => [...columns.map((name) => entry[name]), craft, run]);
  downloadCsv(["log", craft, run], [[...columns, "craft", "run"], ...rows]);
});
