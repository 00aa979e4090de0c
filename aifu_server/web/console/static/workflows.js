// The list of workflows, and the page of one.

import { call, findWorkflow, ownController, path, searchWorkflows } from "./api.js";
import { Alerts, badge, confirmed, empty, fill, go, h, heading, link, panel } from "./dom.js";
import { graph, thumbnail } from "./graph.js";
import { inputsOf } from "./inputs.js";
import { submitButton } from "./jobs.js";
import { Results } from "./results.js";

const GROUPS = { upload: "Your uploads", shared: "Shared workflows", module: "Single modules" };
const TYPING_MILLISECONDS = 150;

export async function workflowsPage(signal) {
  const alerts = new Alerts();
  const list = h("div.stack");
  const count = h("span", { role: "status" });
  const box = h("input.search", {
    type: "search",
    "aria-label": "Search workflows",
    placeholder: "Search names, descriptions, port types",
    input: () => setTimeout(searchAgain, TYPING_MILLISECONDS, box.value),
  });

  async function search(query) {
    const found = await searchWorkflows(query, signal);
    if (query !== box.value) return;
    alerts.show(null);
    fill(count, `${found.length} ${query ? "found" : "available to this account"}`);
    const groups = Object.entries(GROUPS).map(([origin, title]) => {
      const cards = found.filter((each) => each.origin === origin).map((each) => card(each, signal));
      if (!cards.length) return null;
      return h("section", { "aria-label": title }, h("h2.group", {}, title), h("div.cards", {}, cards));
    });
    fill(list, found.length ? groups : empty(query ? "No workflow matches." : "There are no workflows yet."));
  }

  function searchAgain(query) {
    if (query === box.value) search(query).catch((error) => alerts.show(error));
  }

  await search("");
  return [heading("Workflows", { below: count, actions: box }), alerts.element, list];
}

function card(workflow, signal) {
  const names = (ports) => ports.map((port) => port.name).join(", ") || "nothing";
  return h("article.card", {},
    thumbnail(workflow, signal),
    h("h3", {}, h("a", { href: link("workflows", workflow.name) }, workflow.name)),
    h("p.muted", {}, workflow.description),
    h("p.type", {}, `${names(workflow.inputs)} → ${names(workflow.outputs)}`));
}

export async function workflowPage(name, signal) {
  const workflow = await findWorkflow(name, signal);
  if (!workflow) throw new Error(`This account has no workflow named ${name}.`);
  const alerts = new Alerts();
  const results = new Results();
  const inputs = inputsOf(workflow);
  let runs = 0;

  async function start() {
    const body = { workflow: name };
    const { controller, id } = await call("POST", `${await ownController()}/AIW/Start`, { body });
    go("instances", controller, id);
  }

  async function remove() {
    if (!(await confirmed(`Remove ${name}?`, "Instances that are running it go on.", "Remove"))) return;
    await call("DELETE", path`/aifu/v1/workflows/${name}`);
    go("workflows");
  }

  async function runOnce() {
    const body = { inputs: await inputs.read() };
    const result = results.add(`Run ${++runs}`, workflow.outputs);
    try {
      result.outputs.addAll((await call("POST", path`/aifu/v1/run/${name}`, { body, signal })).outputs);
      result.end();
    } catch (error) {
      result.end(error);
    }
  }

  const actions = [
    workflow.origin === "upload" && alerts.button(".danger", "Remove upload", remove),
    alerts.button(".primary", "Start an instance", start),
  ];
  const formAlerts = new Alerts();
  return [
    heading(name, { beside: workflow.stateful && badge("stateful"), below: workflow.description, actions }),
    alerts.element,
    await graph(workflow, signal),
    h("div.columns", {},
      panel("Input",
        formAlerts.form("Run once", runOnce, inputs.element, submitButton(name, inputs, formAlerts)),
        h("p.hint", {}, "An instance shows results as they stream, and keeps its state between exchanges.")),
      panel("Results", results.element)),
  ];
}
