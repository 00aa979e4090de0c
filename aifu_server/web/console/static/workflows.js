// The list of workflows, and the page of one.

import { ApiError, call, findWorkflow, path, searchWorkflows } from "./api.js";
import { chatPorts } from "./chat.js";
import { Alerts, badge, confirmed, empty, fault, fill, go, h, heading, link, panel, query, setQuery } from "./dom.js";
import { exchange } from "./exchange.js";
import { pictureOf, thumbnail } from "./graph.js";
import { inputsOf } from "./inputs.js";
import { startInstance } from "./instance.js";
import { jobForm } from "./jobs.js";
import { resultsOf } from "./results.js";
import { revisionsPanel, showWarnings } from "./revisions.js";
import { copyButtons } from "./snippets.js";

const GROUPS = {
  broken: "Uploads that no longer link",
  upload: "Your uploads",
  shared: "Shared workflows",
  module: "Single modules",
};
const TYPING_MILLISECONDS = 150;

export async function workflowsPage(signal) {
  const alerts = new Alerts();
  const list = h("div.stack");
  const count = h("span", { role: "status" });
  const box = h("input.search", {
    type: "search",
    "aria-label": "Search workflows",
    placeholder: "Search names, descriptions, port types",
    value: query().get("q"),
    input: () => {
      setQuery({ q: box.value });
      setTimeout(searchAgain, TYPING_MILLISECONDS, box.value);
    },
  });

  async function search(words) {
    const { workflows, broken } = await searchWorkflows(words, signal);
    const found = [...workflows, ...broken.map((each) => ({ ...each, origin: "broken" }))];
    if (words !== box.value) return;
    alerts.show(null);
    fill(count, `${workflows.length} ${words ? "found" : "available to this account"}`);
    const groups = Object.entries(GROUPS).map(([origin, title]) => {
      const cards = found.filter((each) => each.origin === origin).map((each) => card(each, signal));
      if (!cards.length) return null;
      return h("section", { "aria-label": title }, h("h2.group", {}, title), h("div.cards", {}, cards));
    });
    fill(list, found.length ? groups : empty(words ? "No workflow matches." : "There are no workflows yet."));
  }

  function searchAgain(words) {
    if (words === box.value) search(words).catch((error) => alerts.show(error));
  }

  await search(box.value);
  return [heading("Workflows", { below: count, actions: box }), alerts.element, list];
}

function card(workflow, signal) {
  const names = (ports) => ports.map((port) => port.name).join(", ") || "nothing";
  const title = h("h3", {}, h("a", { href: link("workflows", workflow.name) }, workflow.name));
  if (workflow.faults) return h("article.card.broken", {}, title, h("p.mistake", {}, workflow.faults[0]));
  return h("article.card", {},
    thumbnail(workflow, signal),
    title,
    h("p.muted", {}, workflow.description),
    h("p.type", {}, `${names(workflow.inputs)} → ${names(workflow.outputs)}`));
}

export async function workflowPage(asked, signal) {
  const workflow = await findWorkflow(asked, signal);
  if (!workflow) throw new Error(`This account has no workflow named ${asked}.`);
  const { name, faults } = workflow;
  const address = path`/aifu/v1/workflows/${name}`;
  const [alerts, formAlerts] = [new Alerts(), new Alerts()];
  const uploaded = Boolean(faults) || workflow.origin === "upload";
  const revisions = uploaded && await revisionsPanel(name, signal);
  const remove = uploaded && alerts.button(".danger", "Remove upload", async () => {
    if (!(await confirmed(`Remove ${name}?`, "Instances that are running it go on.", "Remove"))) return;
    await showWarnings(await call("DELETE", address));
    go("workflows");
  });
  if (faults) {
    const below = "It no longer links. Upload it again, restore a revision, or mend what it uses.";
    const title = heading(name, { beside: badge("broken"), below, actions: remove });
    return [title, alerts.element, fault(new ApiError({ causes: faults })), revisions];
  }
  const results = resultsOf(address);
  const inputs = inputsOf(workflow);
  const picture = await pictureOf(workflow, signal);

  function runOnce() {
    const values = inputs.read();
    const result = results.add("Run", workflow.outputs, { picture });
    exchange(path`/aifu/v1/run/${name}`, { workflow, values, result })
      .then((error) => inputs.blame(error, address, result));
  }

  const actions = [
    remove,
    chatPorts(workflow) && h("button", { click: () => go("chat", name) }, "Chat"),
    alerts.button(".primary", "Start an instance", () => startInstance({ workflow: name })),
  ];
  const beside = [workflow.stateful && badge("stateful"), uploaded && badge(`revision ${workflow.revision}`)];
  const job = jobForm(workflow, inputs, formAlerts);
  return [
    heading(name, { beside, below: workflow.description, actions }),
    alerts.element,
    picture.element,
    h("div.columns", {},
      panel("Input",
        formAlerts.form("Run once", runOnce, inputs.element, job.button),
        job.options,
        h("div.row", {}, copyButtons(workflow, inputs, formAlerts))),
      panel("Results", results.element)),
    revisions,
  ];
}
