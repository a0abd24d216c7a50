// An Open MCT plug-in for the four gyroscopes' spin: the past from the history, and the present from the topics.
const GYROS = [1, 2, 3, 4];
const VALUES = [
  { key: "utc", name: "Mission time", format: "utc", hints: { domain: 1 } },
  { key: "frequency_hz", name: "Spin frequency", unit: "Hz", formatString: "%0.9f", hints: { range: 1 } },
  { key: "frequency_sigma_hz", name: "Sigma", unit: "Hz", hints: { range: 2 } },
  { key: "quality", name: "Quality", format: "string" },
];
const idOf = (key) => ({ namespace: "gpb", key });
const datumOf = (spin) => ({ ...spin, utc: Date.parse(spin.time_utc) });

export default async function gravityProbeB({ websocket, history, craft }) {
  // Subscribing before any request for the past leaves no hole between the two.
  const client = await mqtt.connectAsync(websocket);
  const heard = new EventTarget();
  client.on("message", (topic, payload) => {
    if (payload.length) heard.dispatchEvent(new CustomEvent(topic, { detail: JSON.parse(payload) }));
  });
  function listen(rest, callback) {
    const listener = ({ detail }) => callback(detail);
    heard.addEventListener(`gpb/${craft}/${rest}`, listener);
    return () => heard.removeEventListener(`gpb/${craft}/${rest}`, listener);
  }

  // Mission time has its own date and pace, so the spacecraft's status is the clock.
  const clock = { key: "gpb", name: "Mission clock", description: "The spacecraft's clock" };
  const ticks = new Set();
  const hasTicked = new Promise((resolve) => listen("status/spacecraft", (status) => {
    if (status.last_will) return;
    clock.now = Date.parse(status.time_utc);
    for (const tick of ticks) tick(clock.now);
    resolve();
  }));
  Object.assign(clock, { currentValue: () => clock.now, on: (_, tick) => ticks.add(tick), off: (_, tick) => ticks.delete(tick) });
  await client.subscribeAsync([`gpb/${craft}/+/spin`, `gpb/${craft}/status/spacecraft`]);
  await hasTicked;

  async function request({ gyro }, { start, end, size, signal }) {
    const range = { from_utc: new Date(start).toISOString(), ...(size === 1 && { last: 1 }) };
    // A live plot's end moves on while it waits for the answer.
    if (!openmct.time.isRealTime()) range.to_utc = new Date(end).toISOString();
    const rows = [];
    let url = `${history}/api/v1/series/spin?${new URLSearchParams({ craft, gyro, live: true, ...range })}`;
    while (url) {
      const page = await (await fetch(url, { signal })).json();
      if (page.error) throw new Error(page.error);
      rows.push(...page.rows);
      url = page.next;
    }
    return rows.map(datumOf);
  }

  return (openmct) => {
    const folder = { identifier: idOf("craft"), name: craft, type: "folder", location: "ROOT", composition: GYROS.map((n) => idOf(`gyro${n}`)) };
    const spins = GYROS.map((gyro) => (
      { identifier: idOf(`gyro${gyro}`), name: `Gyroscope ${gyro}`, type: "gpb.spin", location: "gpb:craft", gyro, telemetry: { values: VALUES } }));
    const isOurs = ({ type }) => type === "gpb.spin";
    openmct.types.addType("gpb.spin", { name: "Spin frequency", cssClass: "icon-telemetry" });
    openmct.objects.addRoot(folder.identifier);
    openmct.objects.addProvider("gpb", { get: async ({ key }) => [folder, ...spins].find((one) => one.identifier.key === key) });
    openmct.time.addClock(clock);
    openmct.telemetry.addProvider({
      supportsRequest: isOurs,
      supportsSubscribe: isOurs,
      request,
      subscribe: ({ gyro }, callback) => listen(`gyro${gyro}/spin`, (spin) => spin.late || callback(datumOf(spin))),
    });
  };
}
