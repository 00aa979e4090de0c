// Uploads a description, and lists its faults if it is refused.

import { ApiError, call, findWorkflow, ownController } from "./api.js";
import { textOf } from "./bytes.js";
import { Alerts, fault, fill, go, h, heading, labelled, reveal } from "./dom.js";
import { revise } from "./revisions.js";

const EXAMPLE = `description = "Hides private details, then summarises."
channels = [
  "Text -> redact.text",
  "redact.Clean -> summarise.text",
  "summarise.Summary -> Summary",
]`;

// Made once, so that a draft outlasts a look at another page.
const name = h("input", { required: true, maxlength: 128, autocomplete: "off" });
const source = h("textarea.code", { required: true, rows: 14, spellcheck: "false", wrap: "off", placeholder: EXAMPLE });

const numbers = h("pre.numbers", { "aria-hidden": "true" });
let suggested = "";

const lineOf = (cause) => Number(cause.match(/^(?:\S+, )?line (\d+)/)?.[1] ?? cause.match(/\bline (\d+)/)?.[1] ?? 0);

function number(faulty = []) {
  const lines = source.value.split("\n");
  fill(numbers, lines.map((_, index) =>
    (faulty.includes(index + 1) ? h("mark", {}, `${index + 1}\n`) : `${index + 1}\n`)));
  numbers.scrollTop = source.scrollTop;
}

source.addEventListener("input", () => number());
source.addEventListener("scroll", () => (numbers.scrollTop = source.scrollTop));

function select(line) {
  const lines = source.value.split("\n");
  const start = lines.slice(0, line - 1).reduce((sum, each) => sum + each.length + 1, 0);
  source.focus();
  source.setSelectionRange(start, start + (lines[line - 1]?.length ?? 0));
  source.scrollTop = (line - 3) * parseFloat(getComputedStyle(source).lineHeight);
  reveal(source);
}

/** Lists the faults in the order of their lines, each with a button that goes to its line. */
function faultsByLine(error) {
  if (!error.problem?.causes) return fault(error);
  const causes = error.problem.causes.toSorted((one, other) => lineOf(one) - lineOf(other));
  number(causes.map(lineOf));
  const button = (line) => h("button.quiet", { type: "button", click: () => select(line) }, `Go to line ${line}`);
  return fault(new ApiError({ ...error.problem, causes }), (cause) =>
    [cause, lineOf(cause) > 0 && button(lineOf(cause))]);
}

export function uploadPage() {
  const alerts = new Alerts(faultsByLine);
  // Emptied first, or choosing the same file again, after mending it, would be no change.
  const file = h("input", { type: "file", click: () => (file.value = ""), change: () => take(file.files) });
  const take = ([chosen]) => alerts.attempt(file, () => load(chosen));

  async function load(chosen) {
    if (!chosen) return;
    source.value = await textOf(chosen);
    number();
    const typed = name.value && name.value !== suggested;
    suggested = chosen.name.replace(/\.(json|toml)$/i, "");
    if (!typed) name.value = suggested;
  }

  async function upload() {
    const body = { name: name.value.trim(), description: source.value };
    const present = await findWorkflow(body.name);
    const uploaded = present?.faults || present?.origin === "upload";
    const [verb, consequence] = uploaded
      ? ["Replace", "The present one is kept as an earlier revision."]
      : ["Hide", "This account will get your upload in place of the server's own."];
    const question = present && [`${verb} ${present.name}?`, consequence, verb];
    const send = async () => call("POST", `${await ownController()}/Upload`, { body });
    if (!(await revise({ name: body.name, uploaded, content: body, question, send }))) return;
    name.value = source.value = "";
    go("workflows", body.name);
  }

  const description = labelled("Description", source);
  description.append(h("div.numbered", {}, numbers, source));
  number();
  const fields = [
    labelled("File", file,
      "MPAI's JSON, or the short form in TOML or JSON. You can also drop it here, or paste it below."),
    labelled("Name", name, "You are asked first if a workflow has that name already."),
    description,
  ];
  return h("div.narrow.stack", {},
    heading("Upload a workflow", { below: "A description joins modules that the server has. It holds no code." }),
    h("div.panel", { drop: (event) => take(event.dataTransfer.files) }, alerts.form("Upload", upload, fields)));
}
