// The page of one instance: its lifecycle, its form, its results and its activity.

import { modulesView, queuesView } from "./activity.js";
import { call, findWorkflow, get, listControllers, once, ownController, path, poll, request } from "./api.js";
import { Alerts, badge, confirmed, go, h, heading, link, panel, update } from "./dom.js";
import { exchange } from "./exchange.js";
import { pictureOf } from "./graph.js";
import { inputsOf } from "./inputs.js";
import { parse } from "./json.js";
import { Queued } from "./queued.js";
import { resultsOf } from "./results.js";

const MOST_TAKEN = 500;

const queuedOn = new Map();

export async function startInstance(body) {
  const target = `${await ownController()}/AIW/Start`;
  const { controller, id } = await once(target, body, (headers) => call("POST", target, { body, headers }));
  go("instances", controller, id);
}

export async function instancePage(controllerId, id, signal) {
  const controller = (await listControllers(signal)).find((each) => each.id === controllerId.toLowerCase());
  if (!controller) throw new Error("This account has no such instance. Its controller may have expired.");
  const instance = controller.path + path`/AIW/${id.toLowerCase()}`;
  let status = await get(instance, signal);
  const { name, queues: depths = { inputs: {}, outputs: {} } } = status;
  const listed = await findWorkflow(name, signal);
  const ports = status.queues ? await get(`${instance}/Ports`, signal) : { inputs: [], outputs: [] };
  const { outputs } = ports;
  // An instance keeps the version that it started with, while the list has today's.
  const current = listed && !listed.faults && listed.revision === status.revision;
  const picture = current && await pictureOf(listed, signal);
  const results = resultsOf(instance);
  const inputs = inputsOf({ name, inputs: ports.inputs });
  if (!queuedOn.has(instance)) queuedOn.set(instance, new Queued(instance, ports, results));
  const queued = queuedOn.get(instance);

  const [alerts, formAlerts, pollAlerts] = [new Alerts(), new Alerts(), new Alerts()];
  const state = h("span", { role: "status" });
  const notices = h("div.alerts", { role: "status" });
  const modules = h("div");
  const running = h("p.hint");
  const pause = alerts.button("", "", () => refresh(status.state === "PAUSED" ? "/Resume" : "/Pause"));
  const stop = alerts.button(".danger", "Stop", async () => {
    const consequence = "Its work is cancelled, and its state and unread outputs are dropped.";
    if (await confirmed(`Stop this instance of ${name}?`, consequence, "Stop")) await refresh("/Stop");
  });
  const queues = queuesView(depths, (port) => {
    const button = alerts.button(".quiet", "Take", () => take(outputs.find((each) => each.name === port)));
    button.ariaLabel = `Take what waits on ${port}`;
    return button;
  });
  const form = panel("Input", formAlerts.form("Send", send, inputs.element));
  const activity = h("div.columns", {},
    panel("Queues", queues.element, running),
    panel("Modules", modules));

  let asked = 0;
  async function refresh(action = "") {
    const [turn, known] = [++asked, queued.waiting];
    const answer = await get(instance + action, signal);
    if (turn === asked || action) status = answer; // a slow poll must not undo a click
    draw();
    if (isLive(status) && isLive(answer)) await queued.collect(answer, known);
    return status.state !== "STOPPED";
  }

  function lost(gone) {
    if (!gone) return update(state, badge("unknown"));
    status = { state: "DELETED" };
    pollAlerts.show(null);
    return draw();
  }

  async function send() {
    const values = inputs.read();
    const description = `${instance}/Description`;
    await refresh(); // another client may have paused it
    const behindOwn = queued.waiting.length && Object.values(status.queues?.inputs ?? {}).some(Boolean);
    if (status.state !== "PAUSED" && !behindOwn) {
      const result = results.add("Exchange", outputs, { picture });
      exchange(`${instance}/Exchange`, { ports: ports.inputs, values, result, line: instance })
        .then((error) => inputs.blame(error, description, result));
      return;
    }
    if (status.mode !== "stream") throw new Error(`It is paused, and in ${status.mode} mode. Resume it first.`);
    await queued.send(values).catch((error) => inputs.blame(error, description).then(() => Promise.reject(error)));
    await refresh();
  }

  async function take(port) {
    const consequence = "Each message is delivered once. The client that is waiting for these will not get them.";
    if (!(await confirmed(`Take the messages that wait on ${port.name}?`, consequence, "Take"))) return;
    const count = status.mode === "turn" ? 1 : Math.min(status.queues.outputs[port.name], MOST_TAKEN);
    await takeOutputs(instance, port, count, results.add("Taken", [port]));
    await refresh();
  }

  function draw() {
    const live = isLive(status);
    if (!live) queued.abandon("The instance ended before this exchange's outputs were read.");
    update(state, badge(status.state));
    update(pause, status.state === "PAUSED" ? "Resume" : "Pause");
    update(notices, remarks(status, current).map((words) => h("p.notice", {}, words)));
    pause.hidden = form.hidden = !live;
    stop.hidden = activity.hidden = !live && status.state !== "FAILED";
    if (!status.queues) return;
    queues.show(status);
    update(running, `Exchanges under way: ${status.queues.running}. Send bypasses the queues, except in a pause.`);
    update(modules, modulesView(status));
  }

  draw();
  poll(refresh, pollAlerts, signal, lost);
  const origin = listed ? h("a", { href: link("workflows", name) }, name) : name;
  const below =
    ["An instance of ", origin, " · ", h("code", {}, status.id), status.revision && ` · revision ${status.revision}`];
  return [
    heading(name, { beside: state, below, actions: [pause, stop] }),
    pollAlerts.element,
    alerts.element,
    notices,
    picture?.element,
    h("div.columns", {}, form, panel("Results", results.element)),
    activity,
  ];
}

const isLive = ({ state }) => state === "ACTIVE" || state === "PAUSED";

function remarks({ state, reason, mode, blocked_by: blocking = [] }, current) {
  if (state === "DELETED") return ["This instance no longer exists. Its controller was deleted, or has expired."];
  if (state === "STOPPED") return ["This instance has stopped, which is final."];
  return [
    reason,
    state === "PAUSED" && mode === "stream" &&
      "Paused. What is sent now is queued on the server, and waits until you resume.",
    ...blocking.map((port) => `The output ${port} is full and holds this instance back. Its client must read it.`),
    !current && "Its workflow was changed or removed. It runs the version that it started with.",
  ].filter(Boolean);
}

async function takeOutputs(instance, port, count, result) {
  for (let taken = 0; taken < count; taken++) {
    try {
      const response = await request("GET", instance + path`/Output/${port.name}?wait=0`);
      if (response.headers.get("AIFU-Reason") === "timeout") break;
      if (response.status === 200) result.add(port.name, parse(await response.text()));
    } catch (error) {
      if (!error.problem?.module) return result.end(error);
      result.report(error); // a module's failure is one item among the others
    }
  }
  return result.end();
}
