// Jobs: the button that submits one, the list, and the page of one.

import { ApiError, call, findWorkflow, get, path, poll } from "./api.js";
import {
  Alerts, badge, confirmed, empty, fault, go, h, heading, link, moment, panel, row, table, update,
} from "./dom.js";
import { Outputs } from "./results.js";

const STATES = ["queued", "running", "succeeded", "failed", "cancelled"];
const MOMENTS = { created: "Submitted", started: "Started", ended: "Ended", expires: "Kept until" };
const PAGE = 25;

const unfinished = (job) => job.state === "queued" || job.state === "running";

export function submitButton(workflow, inputs, alerts) {
  return alerts.button("", "Submit as a job", async () => {
    const { id } = await call("POST", "/aifu/v1/jobs", { body: { workflow, inputs: await inputs.read() } });
    go("jobs", id);
  });
}

function progress(job) {
  const bar = h("progress", { value: job.progress, "aria-label": "Progress" });
  return h("span.share", {}, bar, `${Math.floor(job.progress * 100)}%`);
}

export async function jobsPage(signal) {
  const alerts = new Alerts();
  const list = h("div");
  let cursors = []; // of the pages turned so far
  let next = null;
  const turn = (to) => {
    cursors = to;
    return refresh();
  };
  const newer = alerts.button("", "Newer", () => turn(cursors.slice(0, -1)));
  const older = alerts.button("", "Older", () => turn([...cursors, next]));
  const state = h("select", { "aria-label": "State", change: () => turn([]).catch((error) => alerts.show(error)) },
    h("option", { value: "" }, "any state"),
    STATES.map((each) => h("option", {}, each)));

  async function refresh() {
    const asked = cursors;
    const wishes = { limit: PAGE, state: state.value, cursor: asked.at(-1) };
    const query = Object.entries(wishes).filter(([, value]) => value);
    const page = await get(`/aifu/v1/jobs?${new URLSearchParams(query)}`, signal);
    if (asked !== cursors) return;
    ({ next } = page);
    newer.hidden = !cursors.length;
    older.hidden = !next;
    update(list, page.jobs.length
      ? table(["Workflow", "State", "Progress", "Submitted", "Job"], h("tbody", {}, page.jobs.map(line)))
      : empty("There are no jobs here. Submit one from a workflow's form."));
  }

  await refresh();
  poll(refresh, alerts, signal);
  return [
    heading("Jobs", { below: "A job outlasts this tab, and a restart of the server.", actions: state }),
    alerts.element,
    h("div.panel", {}, list),
    h("div.row", {}, newer, older),
  ];
}

function line(job) {
  const name = h("a", { href: link("jobs", job.id) }, job.workflow);
  return row(name, badge(job.state), progress(job), moment(job.created), h("code", {}, job.id.slice(0, 8)));
}

export async function jobPage(id, signal) {
  const address = path`/aifu/v1/jobs/${id}`;
  const first = await get(address, signal);
  const workflow = await findWorkflow(first.workflow, signal);
  const [alerts, pollAlerts] = [new Alerts(), new Alerts()];
  const state = h("span", { role: "status" });
  const facts = h("dl");
  const result = h("div.stack");
  let ended = false;

  const refresh = async () => draw(await get(address, signal));
  const cancel = alerts.button("", "Cancel", async () => {
    await call("POST", `${address}/cancel`);
    await refresh();
  });
  const remove = alerts.button(".danger", "Delete", async () => {
    const consequence = "It is cancelled if it has not ended, and its result is lost.";
    if (!(await confirmed("Delete this job?", consequence, "Delete"))) return;
    await call("DELETE", address);
    go("jobs");
  });

  /** Returns whether there is more to come. */
  function draw(job) {
    if (ended) return false;
    ended = cancel.hidden = !unfinished(job);
    const moments = Object.entries(MOMENTS).filter(([key]) => job[key]).map(([key, term]) => [term, moment(job[key])]);
    const entries = [["Progress", progress(job)], ["Attempts", String(job.attempts)], ...moments];
    update(state, badge(job.state));
    update(facts, entries.map(([term, value]) => [h("dt", {}, term), h("dd", {}, value)]));
    update(result, outcome(job, workflow?.outputs ?? []));
    return !ended;
  }

  if (draw(first)) poll(refresh, pollAlerts, signal);
  const name = workflow ? h("a", { href: link("workflows", workflow.name) }, workflow.name) : first.workflow;
  const below = ["A job of ", name, " · ", h("code", {}, id)];
  return [
    heading(first.workflow, { beside: state, below, actions: [cancel, remove] }),
    pollAlerts.element,
    alerts.element,
    h("div.columns", {}, panel("Job", facts), panel("Result", result)),
  ];
}

function outcome(job, ports) {
  if (job.outputs) {
    const outputs = new Outputs(ports);
    outputs.addAll(job.outputs);
    outputs.end();
    return outputs.element;
  }
  return [
    job.reason && h("p.notice", {}, job.reason),
    job.error && fault(new ApiError(job.error)),
    unfinished(job) && empty(job.error ? "It will be tried again." : "The result appears here when the job has ended."),
    job.state === "cancelled" && empty("It was cancelled, so there is no result."),
  ];
}
