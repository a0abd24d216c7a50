// What is chosen, which the address keeps through a reload, and the loop that shows it.
import { disableControls, showControls } from "./controls.js";
import { byId, say } from "./dom.js";
import { drawOverview } from "./overview.js";
import { backToLive, showSubject, zoomS } from "./plot.js";
import { drawRotor } from "./rotor.js";
import { drawSpin, drawSteps } from "./spin.js";
import { showCard, showLink, showLog, showMission, showServerGone, showTimeline } from "./status.js";

const REFRESH_MS = 400;
const PAGES = { overview: drawOverview, spin: drawSpin, rotor: drawRotor, log: () => {}, controls: drawSteps };
const GONE = "The dashboard's server is gone, and it had not sent this chart.";
let chosen;
let last; // view
let seen = {}; // the last charts of each gyroscope, on every view that has been open
let wake = () => {};

// As in #3/spin/gpb1. Any part may be empty.
function readAddress() {
  const [gyro, page, craft] = location.hash.slice(1).split("/");
  chosen = { gyro: /^[1-4]$/.test(gyro) ? Number(gyro) : null, page: Object.hasOwn(PAGES, page) ? page : "overview", craft };
  showPage();
}

// What the user chooses goes into the browser's history, so that Back returns to the view before.
function choose(change, how = "pushState") {
  const before = chosen;
  chosen = { ...chosen, ...change };
  if (Object.keys(change).some((part) => before[part] !== chosen[part])) {
    history[how](null, "", `#${chosen.gyro ?? ""}/${chosen.page}/${chosen.craft ?? ""}`);
  }
  showPage();
}

function showPage() {
  document.querySelector("main").dataset.page = chosen.page;
  for (const tab of byId("tabs").children) tab.setAttribute("aria-pressed", tab.dataset.page === chosen.page);
  for (const panel of document.querySelectorAll("[data-pages]")) panel.hidden = !panel.dataset.pages.includes(chosen.page);
  wake();
}

async function fetchView({ gyro, page, craft }) {
  try {
    const [from_s, to_s] = zoomS() ?? ["", ""];
    const query = new URLSearchParams({ gyro: gyro ?? 1, page, craft: craft ?? "", from_s, to_s });
    const response = await fetch(`view?${query}`, { signal: AbortSignal.timeout(5000) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

function showCharts({ craft, run, flight, epoch_utc, clock_s, log }, gyro, gone) {
  const marks = log.filter((entry) => ["raised", "anomaly"].includes(entry.kind) && [null, gyro].includes(entry.gyro));
  const time = { nowS: clock_s ?? 0, marks };
  showSubject({ craft, run, flight, epoch_utc, gyro, gone });
  showTimeline(seen[gyro]?.received, time);
  for (const card of byId("gyros").children) card.setAttribute("aria-pressed", Number(card.value) === gyro);
  return PAGES[chosen.page]({ lacks: {}, ...seen[gyro] }, time);
}

async function show(view) {
  const { gyro } = view.series;
  if (["craft", "run", "flight"].some((part) => view[part] !== last?.[part])) {
    seen = {};
    say("answer", "");
  }
  last = view;
  seen[gyro] = { ...seen[gyro], ...view.series };
  showMission(view);
  showLink(view);
  showLog(view);
  showControls(view, gyro);
  for (const card of view.gyros) showCard(card);
  byId("tabs").querySelector("[data-page=controls]").hidden = !view.controls;
  await showCharts(view, gyro);

  const first = view.gyros.find((card) => card.frequency)?.gyro;
  if (chosen.gyro === null && first) chosen = { ...chosen, gyro: first };
  if (chosen.page === "controls" && !view.controls) choose({ page: "overview" }, "replaceState");
}

async function keepShowing() {
  for (;;) {
    const asked = chosen;
    const view = await fetchView(asked);
    const start = performance.now();
    if (!view) {
      showServerGone();
      disableControls("the dashboard's server is gone");
      await showCharts(last ?? { log: [] }, chosen.gyro ?? 1, GONE)?.catch(reportError);
    } else if (asked === chosen) await show(view).catch(reportError);
    if (view && asked !== chosen) continue;
    // A slow device rests for longer than it drew, so the page stays responsive.
    await new Promise((resolve) => {
      wake = resolve;
      setTimeout(resolve, Math.max(REFRESH_MS, 2 * (performance.now() - start)));
    });
  }
}

byId("gyros").addEventListener("click", (event) => {
  const card = event.target.closest(".card");
  if (card) choose({ gyro: Number(card.value) });
});
for (const tab of byId("tabs").children) tab.addEventListener("click", () => choose({ page: tab.dataset.page }));
byId("craft").addEventListener("change", ({ target }) => choose({ craft: target.value, gyro: null }));
byId("live").addEventListener("click", () => {
  backToLive();
  wake();
});
addEventListener("hashchange", readAddress);
readAddress();
keepShowing();
