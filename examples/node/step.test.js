// An integration test in Node. With `gpb` on the PATH, run `npm install` and `npm test` in this folder.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { test } from "node:test";
import mqtt from "mqtt";

async function startMission(t, ...options) {
  const child = spawn("gpb", ["mission", ...options], { stdio: ["pipe", "pipe", "inherit"] });
  await once(child, "spawn");
  t.after(() => child.stdin.end()); // The mission ends with its input, even if this process is killed.
  for await (const line of createInterface(child.stdout)) return JSON.parse(line);
  throw new Error("gpb mission did not start");
}

async function post(mission, route, body) {
  const response = await fetch(mission.control_url + route, { method: "POST", body: JSON.stringify(body) });
  const answer = await response.json();
  assert.ok(response.ok, answer.error);
  return answer;
}

test("the ground finds a step of 50 nHz", { timeout: 120_000 }, async (t) => {
  const mission = await startMission(t, "--gyro", "1", "--seed", "7", "--flown-hours", "4");
  const client = await mqtt.connectAsync(mission.broker_url);
  t.after(() => client.end(true));
  const anomalies = new Map(); // One can be refined or withdrawn, so the last message for each id counts.
  client.on("message", (_topic, payload) => {
    const anomaly = JSON.parse(payload);
    anomalies.set(anomaly.id, anomaly);
  });
  const topic = `gpb/${mission.craft}/gyro1/anomaly`;
  await client.subscribeAsync(topic);

  await post(mission, "/command", { name: "inject", args: { kind: "frequency_step", size: 50e-9 } });
  await post(mission, "/advance", { hours: 3 });
  await client.unsubscribeAsync(topic); // The broker's answer comes after all that it has already sent us.

  const steps = [...anomalies.values()].filter((anomaly) => !anomaly.withdrawn);
  assert.deepEqual(steps.map((step) => step.kind), ["frequency_step"]);
  assert.ok(Math.abs(steps[0].size - 50e-9) < 5e-9, `its size is ${steps[0].size} Hz`);
});
