// Jobs: the button that submits one, the list, and the page of one.

import { ApiError, call, findWorkflow, get, path, poll } from "./api.js";
import { Alerts, badge, confirmed, empty, fault, fill, go, h, heading, link, moment, panel, row, table, update } from "./dom.js";
import { Outputs } from "./results.js";

const STATES = ["queued", "running", "succeeded", "failed", "cancelled"];

const unfinished = (job) => job.state === "queued" || job.state === "running";

export function submitButton(workflow, inputs, alerts) {
  return alerts.button("", "Submit as a job", async () => {
    const { id } = await call("POST", "/aifu/v1/jobs", { body: { workflow, inputs: await inputs.read() } });
    go("jobs", id);
  });
}

export async function jobsPage(signal) {
  return heading("Jobs");
}

export async function jobPage(id, signal) {
  return heading("Job");
}
