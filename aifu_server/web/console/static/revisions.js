// An upload's revisions, and the warnings that a change to an upload gives.

import { call, get, path } from "./api.js";
import { Alerts, badge, confirmed, dialog, h, moment, panel, row, table } from "./dom.js";
import { startInstance } from "./instance.js";

export async function showWarnings({ warnings }) {
  const list = h("ul", {}, warnings.map((each) => h("li", {}, each)));
  if (warnings.length) await dialog("Done, with warnings", list, "Go on");
}

export async function revisionsPanel(name, signal) {
  const address = path`/aifu/v1/workflows/${name}/revisions`;
  const { revisions } = await get(address, signal);
  const alerts = new Alerts();

  async function restore(revision) {
    if (!(await confirmed(`Restore revision ${revision}?`, "It is uploaded again, as the newest.", "Restore"))) return;
    await showWarnings(await call("POST", `${address}/${revision}/restore`));
    dispatchEvent(new Event("hashchange"));
  }

  const actions = (revision) => h("span.row", {},
    alerts.button(".quiet", "Try in an instance", () => startInstance({ workflow: name, revision })),
    alerts.button(".quiet", "Restore", () => restore(revision)));
  const rows = revisions.map(({ revision, created }, index) =>
    row(String(revision), moment(created), index ? actions(revision) : badge("current")));
  return panel("Revisions", alerts.element, table(["Revision", "Uploaded", ""], h("tbody", {}, rows)));
}
