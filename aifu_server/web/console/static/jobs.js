// Jobs: the controls that submit one, the list, and the page of one.

import { ApiError, call, checkPorts, findWorkflow, get, once, path, poll, request } from "./api.js";
import {
  Alerts, badge, confirmed, disclosure, empty, fault, fill, go, h, heading, keyedRow, labelled, link, moment, panel,
  query, setQuery, table, terms, update,
} from "./dom.js";
import { bodyOf } from "./exchange.js";
import { Outputs } from "./results.js";

const STATES = ["queued", "running", "succeeded", "failed", "cancelled"];
const MOMENTS = { created: "Submitted", started: "Started", ended: "Ended", expires: "Kept until" };
const PAGE = 25;

const unfinished = (job) => job.state === "queued" || job.state === "running";
const present = (values) => new URLSearchParams(Object.entries(values).filter(([, value]) => value));

/** Returns the `button` that submits a form's inputs as a job, and the fields for its `options`. */
export function jobForm(workflow, inputs, alerts) {
  const label = h("input", { maxlength: 255, autocomplete: "off" });
  const button = alerts.button("", "Submit as a job", async () => {
    const values = inputs.read();
    const target = `/aifu/v1/jobs?${present({ workflow: workflow.name, label: label.value.trim() })}`;
    await checkPorts(workflow);
    const body = await bodyOf(workflow.inputs, values);
    try {
      go("jobs", (await once(target, values, (headers) => call("POST", target, { body, headers }))).id);
    } catch (error) {
      await inputs.blame(error);
      throw error;
    }
  });
  const options = disclosure("Label the job", labelled("Label", label, "The list of jobs finds it by this."));
  return { button, options };
}

function progress(job) {
  if (!unfinished(job) && job.state !== "succeeded") return "–";
  const share = job.state === "queued" ? 0 : job.progress;
  return h("span.share", {}, h("progress", { value: share, "aria-label": "Progress" }), `${Math.floor(share * 100)}%`);
}

export async function jobsPage(signal) {
  const alerts = new Alerts();
  const list = h("div");
  let cursors = query().get("pages")?.split(",") ?? []; // of the pages turned so far
  let next = null;
  const turn = (to) => {
    cursors = to;
    setQuery({ state: state.value, label: label.value, pages: cursors.join() });
    return refresh();
  };
  const filter = () => turn([]).catch((error) => alerts.show(error));
  const newer = alerts.button("", "Newer", () => turn(cursors.slice(0, -1)));
  const older = alerts.button("", "Older", () => turn([...cursors, next]));
  const state = h("select", { "aria-label": "State", change: filter },
    h("option", { value: "" }, "any state"),
    STATES.map((each) => h("option", { selected: each === query().get("state") }, each)));
  const value = query().get("label");
  const label = h("input",
    { type: "search", "aria-label": "Label", placeholder: "A whole label", value, input: filter });

  async function refresh() {
    const asked = cursors;
    const wishes = { limit: PAGE, state: state.value, label: label.value.trim(), cursor: asked.at(-1) };
    const page = await get(`/aifu/v1/jobs?${present(wishes)}`, signal);
    if (asked !== cursors) return;
    ({ next } = page);
    newer.disabled = !cursors.length;
    older.disabled = !next;
    update(list, page.jobs.length
      ? table(["Workflow", "Label", "State", "Progress", "Submitted", "Job"], h("tbody", {}, page.jobs.map(line)))
      : empty("There are no jobs here. Submit one from a workflow's form."));
  }

  await refresh();
  poll(refresh, alerts, signal);
  const actions = h("div.filters", {}, label, state);
  return [
    heading("Jobs", { below: "A job outlasts this tab, and a restart of the server.", actions }),
    h("div.row", {}, newer, older),
    alerts.element,
    h("div.panel", {}, list),
  ];
}

function line(job) {
  const [name, id] = [h("a", { href: link("jobs", job.id) }, job.workflow), h("code", {}, job.id.slice(0, 8))];
  return keyedRow(job.id, name, job.label, badge(job.state), progress(job), moment(job.created), id);
}

export async function jobPage(id, signal) {
  const address = path`/aifu/v1/jobs/${id.toLowerCase()}`;
  const brief = () => get(`${address}?binary=false`, signal);
  const first = await brief();
  const workflow = await findWorkflow(first.workflow, signal);
  const [alerts, pollAlerts] = [new Alerts(), new Alerts()];
  const state = h("span", { role: "status" });
  const facts = h("dl");
  const result = h("div.stack");
  let shown = null;

  const refresh = async () => draw(await brief());
  const act = (verb) => async () => {
    await call("POST", `${address}/${verb}`);
    await refresh();
  };
  const [cancel, retry] = [alerts.button("", "Cancel", act("cancel")), alerts.button("", "Retry", act("retry"))];
  const remove = alerts.button(".danger", "Delete", async () => {
    const consequence = "It is cancelled if it has not ended, and its result is lost.";
    if (!(await confirmed("Delete this job?", consequence, "Delete"))) return;
    await call("DELETE", address);
    go("jobs");
  });

  async function draw(job) {
    const key = JSON.stringify([job.state, job.reason, job.error]);
    if (key !== shown) fill(result, job.state === "succeeded" ? await outputsView(job, address, alerts) : outcome(job));
    shown = key;
    cancel.hidden = !unfinished(job);
    retry.hidden = unfinished(job) || job.state === "succeeded";
    const moments = Object.entries(MOMENTS).map(([name, term]) => [term, job[name] && moment(job[name])]);
    const { label, revision, attempts } = job;
    const entries =
      Object.entries({ Label: label, Revision: revision, Progress: progress(job), Attempts: `${attempts}` });
    update(state, badge(job.state));
    update(facts, terms([...entries, ...moments].filter(([, value]) => value)));
  }

  const body = h("div.columns", {}, panel("Job", facts, inputsView(address)), panel("Result", result));

  function lost(gone) {
    update(state, badge(gone ? "deleted" : "unknown"));
    if (!gone) return;
    cancel.hidden = retry.hidden = remove.hidden = true;
    pollAlerts.show(null);
    fill(body, h("p.notice", {}, "This job no longer exists. It was deleted, or has expired."));
  }

  await draw(first);
  poll(refresh, pollAlerts, signal, lost);
  const name = workflow ? h("a", { href: link("workflows", workflow.name) }, workflow.name) : first.workflow;
  const below = ["A job of ", name, " · ", h("code", {}, first.id)];
  const title = heading(first.workflow, { beside: state, below, actions: [cancel, retry, remove] });
  return [title, pollAlerts.element, alerts.element, body];
}

/** `ports` are those of the version that the job ran, whatever has been uploaded since. */
function valuesView(ports, values) {
  const outputs = new Outputs(ports);
  outputs.addAll(values);
  outputs.end();
  return outputs.element;
}

/** They may be large, so they are fetched when they are asked for. */
function inputsView(address) {
  const body = h("div");
  const element = disclosure("Inputs", body);
  const load = () => get(`${address}/inputs`).then(({ ports, inputs }) => valuesView(ports, inputs), fault);
  element.addEventListener("toggle", async () => element.open && fill(body, await load()));
  return element;
}

async function outputsView(job, address, alerts) {
  const { ports, outputs } = job.outputs ? job : await get(address);
  if (outputs) return valuesView(ports, outputs);
  const save = (name, tail) => alerts.button("", `Download ${name}`, async () => {
    const answer = await request("GET", `${address}/outputs${tail}`, { headers: { Accept: "*/*" } });
    const href = URL.createObjectURL((await answer.blob()).slice(0, undefined, "application/octet-stream"));
    h("a", { href, download: name }).click();
    URL.revokeObjectURL(href);
  });
  const buttons = ports.map(({ name, stream }) =>
    (stream ? save(`${name} (all parts)`, "") : save(name, path`/${name}`)));
  return [h("p.muted", {}, "These outputs are too large to show, or hold numbers that JSON lacks."),
    h("div.row", {}, buttons)];
}

function outcome(job) {
  return [
    job.reason && h("p.notice", {}, job.reason),
    job.error && fault(new ApiError(job.error)),
    unfinished(job) && empty(job.error ? "It will be tried again." : "The result appears here when the job has ended."),
    job.state === "cancelled" && empty("It was cancelled, so there is no result."),
  ];
}
