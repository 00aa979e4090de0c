// Makes and lists an upload's revisions, and shows the warnings that a change to an upload gives.

import { call, get, isUnanswered, once, path } from "./api.js";
import { Alerts, badge, confirmed, dialog, h, moment, panel, row, table } from "./dom.js";
import { startInstance } from "./instance.js";

export async function showWarnings({ warnings }) {
  const list = h("ul", {}, warnings.map((each) => h("li", {}, each)));
  if (warnings.length) await dialog("Done, with warnings", list, "Go on");
}

const addressOf = (name) => path`/aifu/v1/workflows/${name}/revisions`;

/**
 * Makes the next revision by calling `send`, and tells whether it is there. `question` is for `confirmed`, if any.
 * These routes ignore an Idempotency-Key, so a repeat after a lost answer looks whether a revision has appeared.
 */
export async function revise({ name, uploaded, content, question, send }) {
  const address = addressOf(name);
  const present = uploaded ? (await get(address)).revisions[0].revision : 0;
  const arrived = isUnanswered(address, [content, present - 1]);
  const doubt = `Your last try got no answer, but seems to have arrived as revision ${present}.`;
  const asked = arrived ? [`Make another revision of ${name}?`, doubt, "Make another"] : question;
  if (asked && !(await confirmed(...asked))) return arrived;
  await showWarnings(await once(address, [content, present], send));
  return true;
}

export async function revisionsPanel(name, signal) {
  const address = addressOf(name);
  const { revisions } = await get(address, signal);
  const alerts = new Alerts();

  async function restore(revision) {
    const question = [`Restore revision ${revision}?`, "It is uploaded again, as the newest.", "Restore"];
    const send = () => call("POST", `${address}/${revision}/restore`);
    if (!(await revise({ name, uploaded: true, content: revision, question, send }))) return;
    dispatchEvent(new Event("hashchange"));
  }

  const actions = (revision) => h("span.row", {},
    alerts.button(".quiet", "Try in an instance", () => startInstance({ workflow: name, revision })),
    alerts.button(".quiet", "Restore", () => restore(revision)));
  const rows = revisions.map(({ revision, created }, index) =>
    row(String(revision), moment(created), index ? actions(revision) : badge("current")));
  return panel("Revisions", alerts.element, table(["Revision", "Uploaded", ""], h("tbody", {}, rows)));
}
