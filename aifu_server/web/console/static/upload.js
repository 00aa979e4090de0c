// Uploads a description, and lists its faults if it is refused.

import { call, ownController } from "./api.js";
import { textOf } from "./bytes.js";
import { Alerts, go, h, heading, labelled } from "./dom.js";

const EXAMPLE = `description = "Hides private details, then summarises."
channels = [
  "Text -> redact.text",
  "redact.Clean -> summarise.text",
  "summarise.Summary -> Summary",
]`;

// Made once, so that a draft outlasts a look at another page.
const name = h("input", { required: true, maxlength: 128, autocomplete: "off" });
const source = h("textarea.code", { required: true, rows: 14, spellcheck: "false", wrap: "off", placeholder: EXAMPLE });

export function uploadPage() {
  const alerts = new Alerts();
  // Emptied first, or choosing the same file again, after mending it, would be no change.
  const file = h("input", { type: "file", click: () => (file.value = ""), change: () => alerts.attempt(file, load) });

  async function load() {
    const [chosen] = file.files;
    if (!chosen) return;
    source.value = await textOf(chosen);
    name.value ||= chosen.name.replace(/\.(json|toml)$/i, "");
  }

  async function upload() {
    const body = { name: name.value.trim(), description: source.value };
    await call("POST", `${await ownController()}/Upload`, { body });
    name.value = source.value = "";
    go("workflows", body.name);
  }

  const fields = [
    labelled("File", file, "MPAI's JSON, or the short form in TOML or JSON. You can also paste it below."),
    labelled("Name", name, "It replaces your upload of that name, and hides a shared one from this account alone."),
    labelled("Description", source),
  ];
  return h("div.narrow.stack", {},
    heading("Upload a workflow", { below: "A description joins modules that the server has. It holds no code." }),
    h("div.panel", {}, alerts.form("Upload", upload, fields)));
}
