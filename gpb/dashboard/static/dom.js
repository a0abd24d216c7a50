// Text from the topics only ever reaches the page through textContent.
export const byId = (id) => document.getElementById(id);
export const cut = (table, from, to) => Object.fromEntries(Object.entries(table).map(([name, cells]) => [name, cells.slice(from, to)]));
export const whole = (number) => Math.round(number).toLocaleString("en-US");

export function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

const shown = new Map();

// Only when the items have changed, so that a selection, an open menu or a screen reader is not disturbed.
export function fill(id, items, toNode) {
  const key = JSON.stringify(items);
  if (shown.get(id) !== key) byId(id).replaceChildren(...items.map(toNode));
  shown.set(id, key);
}

export function clock(timeS) {
  const two = (number) => String(Math.floor(number)).padStart(2, "0");
  return `day ${Math.floor(timeS / 86400)}, ${two((timeS / 3600) % 24)}:${two((timeS / 60) % 60)}:${two(timeS % 60)}`;
}

export function downloadCsv(nameParts, rows) {
  const cell = (value) => {
    if (typeof value !== "string") return value ?? "";
    // A spreadsheet would run text that starts like a formula.
    return `"${value.replace(/^(?=\s*[=+\-@])/, "'").replaceAll('"', '""')}"`;
  };
  const text = rows.map((row) => `${row.map(cell).join(",")}\r\n`).join("");
  const href = URL.createObjectURL(new Blob(["\ufeff", text], { type: "text/csv" }));
  element("a", { href, download: `${nameParts.filter(Boolean).join("-")}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
