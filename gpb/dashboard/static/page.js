// Text from the topics only ever reaches the page through textContent.
import { drawCharts } from "./charts.js";

const REFRESH_MS = 400;
const ORBIT_SPAN_S = 12 * 3600;
const NAMES = { broker: "broker", spacecraft: "spacecraft", ground: "ground station" };
const byId = (id) => document.getElementById(id);
const whole = (number) => Math.round(number).toLocaleString("en-US");
let gyro = /^#[1-4]$/.test(location.hash) ? Number(location.hash.slice(1)) : null;

function element(tag, properties) {
  return Object.assign(document.createElement(tag), properties);
}

function showMission({ mission, craft, run }) {
  byId("identity").textContent = run ? `simulated spacecraft ${craft}, run ${run}` : craft;
  if (!mission) return;
  const now = mission.mission_time_s;
  const speed = mission.speed === null ? "full speed" : `${mission.speed}× real time`;
  byId("clock").textContent = mission.clock;
  byId("utc").textContent = `${mission.time_utc.slice(0, 19).replace("T", " ")} UTC, ${speed}`;
  byId("guide-star").textContent = mission.guide_star;
  byId("guide-star-meaning").textContent =
    mission.guide_star === "GSI" ? "guide star hidden: 19 bins every 10 s" : "guide star in view: no frames";

  const bar = (className, start, end) => {
    const piece = element("i", { className });
    piece.style.left = `${100 * (1 + (start - now) / ORBIT_SPAN_S)}%`;
    piece.style.width = `${(100 * (end - start)) / ORBIT_SPAN_S}%`;
    return piece;
  };
  const period = Math.max(mission.orbit_period_s, 600);
  const bars = mission.bursts_s.map(([start, end]) => bar("burst", start, end));
  for (let n = Math.max(0, Math.floor((now - ORBIT_SPAN_S) / period)); n * period <= now; n++) {
    bars.push(bar("gsi", n * period, (n + mission.gsi_fraction) * period));
  }
  byId("orbit").replaceChildren(...bars);
}

function showServices(services, problems) {
  const gone = [];
  for (const [id, state] of Object.entries(services)) {
    Object.assign(byId(id), { className: `chip ${state}`, textContent: `${NAMES[id]} ${state}` });
    if (state === "gone") gone.push(`The ${NAMES[id]} is gone. Showing the last values until it is back.`);
  }
  byId("alarms").replaceChildren(...[...gone, ...problems].map((textContent) => element("li", { textContent })));
}

function showLink({ link, data_age_s, services, alarms }) {
  const counts = Object.entries(link).map(([name, count]) => `${whole(count)} ${name}`);
  if (data_age_s !== null) counts.push(`data age ${data_age_s.toFixed(1)} s`);
  byId("link").textContent = counts.join(" · ");
  const where = (alarm) => (alarm.gyro ? ` on gyroscope ${alarm.gyro}` : "");
  showServices(services, alarms.map((alarm) => `${alarm.alarm.replace("_", " ")}${where(alarm)}: ${alarm.detail}`));
}

function showCard(card) {
  let node = byId(`gyro${card.gyro}`);
  if (!node) {
    node = Object.assign(byId("card").content.firstElementChild.cloneNode(true), { id: `gyro${card.gyro}` });
    node.addEventListener("click", () => {
      gyro = card.gyro;
      history.replaceState(null, "", `#${gyro}`);
    });
    byId("gyros").append(node);
  }
  const years = card.years ? ` · ${whole(card.years)} years` : "";
  const texts = {
    name: `Gyroscope ${card.gyro}`,
    stage: card.stage,
    frequency: card.frequency ? `${card.frequency.replace(/(?<=\.(\d{3})+)(?=\d)/g, "\u2009")} Hz` : "no data",
    sigma: card.sigma && `± ${card.sigma}${card.error ? ` · off the truth by ${card.error}` : ""}`,
    decay: card.decay ? `decay ${card.decay} nHz/s${years}` : card.frequency && "decay not known yet",
    waiting: card.waiting,
  };
  for (const [name, text] of Object.entries(texts)) node.querySelector(`.${name}`).textContent = text ?? "";
  node.title = card.waiting ?? "";
  node.setAttribute("aria-pressed", card.gyro === (gyro ?? 1));
}

async function fetchView() {
  try {
    const response = await fetch(`view?gyro=${gyro ?? 1}`, { signal: AbortSignal.timeout(5000) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

async function refresh() {
  let busyMs = 0;
  try {
    const view = await fetchView();
    const start = performance.now();
    if (view) {
      gyro ??= view.gyros.find((card) => card.frequency)?.gyro;
      showMission(view);
      showLink(view);
      view.gyros.forEach(showCard);
      await drawCharts(view.detail);
    } else {
      const unknown = { broker: "unknown", spacecraft: "unknown", ground: "unknown" };
      showServices(unknown, ["The dashboard's server is gone. Trying again."]);
    }
    busyMs = performance.now() - start;
  } finally {
    // A slow device rests for longer than it drew, so the page stays responsive.
    setTimeout(refresh, Math.max(REFRESH_MS, 2 * busyMs));
  }
}

refresh();
