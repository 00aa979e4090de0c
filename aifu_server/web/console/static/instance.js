// The page of one instance: its lifecycle, its form, its results and its activity.

import { modulesView, queuesView } from "./activity.js";
import { findWorkflow, get, listControllers, path, poll, request } from "./api.js";
import { conversationWith } from "./conversation.js";
import { Alerts, badge, confirmed, h, heading, link, panel, update } from "./dom.js";
import { graph } from "./graph.js";
import { inputsOf } from "./inputs.js";
import { submitButton } from "./jobs.js";
import { parse } from "./json.js";

const MOST_TAKEN = 500;

export async function instancePage(controllerId, id, signal) {
  const controller = (await listControllers(signal)).find((each) => each.id === controllerId);
  if (!controller) throw new Error("This account has no such instance. Its controller may have expired.");
  const instance = controller.path + path`/AIW/${id}`;
  let status = await get(instance, signal);
  const { name, queues: ports = { inputs: {}, outputs: {} } } = status;
  const listed = await findWorkflow(name, signal);
  const known = listed && fits(listed, status) ? listed : null;
  const workflow = known ?? untyped(name, ports);
  const outputs = workflow.outputs.filter((port) => Object.hasOwn(ports.outputs, port.name));
  const conversation = conversationWith(instance);
  const inputs = inputsOf(workflow);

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
  const queues = queuesView(ports, (port) => {
    const button = alerts.button(".quiet", "Take", () => take(outputs.find((each) => each.name === port)));
    button.ariaLabel = `Take what waits on ${port}`;
    return button;
  });
  const send = async () => conversation.send(await inputs.read(), outputs);
  const asJob = known && submitButton(name, inputs, formAlerts);
  const form = panel("Input", formAlerts.form("Send", send, inputs.element, asJob));
  const activity = h("div.columns", {},
    panel("Queues", queues.element, running),
    panel("Modules", modules));

  let asked = 0;
  async function refresh(action = "") {
    const turn = ++asked;
    const answer = await get(instance + action, signal);
    if (turn === asked || action) status = answer; // a slow poll must not undo a click
    draw();
    return status.state !== "STOPPED";
  }

  async function take(port) {
    const consequence = "Each message is delivered once. The client that is waiting for these will not get them.";
    if (!(await confirmed(`Take the messages that wait on ${port.name}?`, consequence, "Take"))) return;
    const count = status.mode === "turn" ? 1 : Math.min(status.queues.outputs[port.name], MOST_TAKEN);
    await takeOutputs(instance, port, count, conversation.results.add("Taken from the queue", [port]));
    await refresh();
  }

  function draw() {
    const live = status.state === "ACTIVE" || status.state === "PAUSED";
    update(state, badge(status.state));
    update(pause, status.state === "PAUSED" ? "Resume" : "Pause");
    update(notices, remarks(status, known).map((words) => h("p.notice", {}, words)));
    pause.hidden = form.hidden = !live;
    stop.hidden = activity.hidden = status.state === "STOPPED";
    if (!status.queues) return;
    queues.show(status);
    update(running, `Exchanges under way: ${status.queues.running}. Those sent from here bypass the queues.`);
    update(modules, modulesView(status));
  }

  draw();
  poll(refresh, pollAlerts, signal);
  const origin = listed ? h("a", { href: link("workflows", name) }, name) : name;
  const below = ["An instance of ", origin, " · ", h("code", {}, id)];
  return [
    heading(name, { beside: state, below, actions: [pause, stop] }),
    pollAlerts.element,
    alerts.element,
    notices,
    known && await graph(known, signal),
    h("div.columns", {}, form, panel("Results", conversation.results.element)),
    activity,
  ];
}

/** An instance keeps the version that it started with, while the list has today's. */
function fits(workflow, { queues }) {
  if (!queues) return true;
  const within = (names, ports) => names.every((name) => ports.some((port) => port.name === name));
  const inputs = Object.keys(queues.inputs);
  const sameInputs = inputs.length === workflow.inputs.length && within(inputs, workflow.inputs);
  return sameInputs && within(Object.keys(queues.outputs), workflow.outputs);
}

function untyped(name, { inputs, outputs }) {
  const port = (called) => ({ name: called, type: "as JSON", optional: true, schema: {} });
  return { name, inputs: Object.keys(inputs).map(port), outputs: Object.keys(outputs).map(port) };
}

function remarks({ state, reason, blocked_by: blocking = [] }, known) {
  if (state === "STOPPED") return ["This instance has stopped, which is final."];
  return [
    reason,
    state === "PAUSED" && !reason && "Paused. What is sent now waits until you resume.",
    ...blocking.map((port) => `The output ${port} is full and holds this instance back. Its client must read it.`),
    !known && "Its workflow was changed or removed, so the ports' types are not known. Enter values as JSON.",
  ].filter(Boolean);
}

async function takeOutputs(instance, port, count, result) {
  for (let taken = 0; taken < count; taken++) {
    try {
      const response = await request("GET", instance + path`/Output/${port.name}?wait=0`);
      if (response.headers.get("AIFU-Reason") === "timeout") break;
      if (response.status === 200) result.outputs.add(port.name, parse(await response.text()));
    } catch (error) {
      if (!error.problem?.module) return result.end(error);
      result.report(error); // a module's failure is one item among the others
    }
  }
  return result.end();
}
