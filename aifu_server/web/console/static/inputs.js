// The fields for a workflow's input ports. Each shows its own faults, whether the form or the server found them.

import { get } from "./api.js";
import { empty, fill, h, newId, reveal } from "./dom.js";
import { choice, file, json, number, text } from "./editors.js";
import * as mpai from "./mpai.js";
import { holds, isBytes, resolved } from "./schema.js";

const drafts = new Map();

/** Returns the same fields on every page that shows this workflow, so that what was typed is still there. */
export function inputsOf({ name, inputs: ports }) {
  const key = JSON.stringify([name, ports]);
  if (!drafts.has(key)) drafts.set(key, inputs(ports));
  return drafts.get(key);
}

function inputs(ports) {
  const all = group(ports.map((port) => ({ ...port, schema: resolved(port.schema) })));
  const element = ports.length ? all.control : empty("It takes no input.");

  /** Goes to the first field that is marked, and returns it. */
  function visit() {
    const control = element.querySelector("[aria-invalid]");
    for (let box = control; (box = box.parentElement?.closest("details")); ) box.open = true;
    control.focus({ preventScroll: true });
    reveal(control.parentElement);
    return control.parentElement;
  }

  /** Returns the values by port name. */
  function read() {
    const values = all.read();
    const { length } = element.querySelectorAll("[aria-invalid]");
    if (!length) return values;
    throw Object.assign(new Error(`Mend the marked field${length > 1 ? "s" : ""}.`), { place: visit() });
  }

  /** Marks the field that a refusal is about, if any. `description` is the path of the workflow's description. */
  async function blame(error, description, result) {
    const { port, module, used_as: label = module, detail = "", status } = error?.problem ?? {};
    let [name, words] = [port, detail.replace(/^Input '.*?': /, "")];
    const inModule = detail.match(/rejected the input: Input '(.+?)' is (not valid .*)/s);
    if (inModule) {
      const { Topology: channels = [] } = await get(description).catch(() => ({}));
      const feeds = ({ Input, Output }) => Input.AIMName === label && Input.PortName === inModule[1] && !Output.AIMName;
      [name, words] = [channels.find(feeds)?.Output.PortName, `It is ${inModule[2]}`];
    }
    if (!(status < 500) || !ports.some((each) => each.name === name)) return;
    for (const each of words.split(/; (?=at \$)/)) {
      const sentence = each.replace(/^at/, "It is not valid at").replace(" at $:", ":").replace(/[^.?!]$/, "$&.");
      all.parts().get(`.${name}`).mark(sentence, each.match(/\$(.*)/s)?.[1]);
    }
    error.message = `${name}: ${words}`;
    result?.report(error);
    error.place = visit();
  }

  return { element, read, blame };
}

/** Returns the editors for a port. The first is shown, and the second is for what the first cannot express. */
function editorsFor(port, complain) {
  const { schema } = port;
  if (port.raw === "bytes" || isBytes(schema)) return [file(port, complain)];
  if (mpai.takesText(port)) return [text(port, (words) => mpai.textObject(port, words)), json(port)];
  if (mpai.takesSpeech(port)) {
    const wrap = (wav) => mpai.speechObject(port, wav);
    return [file({ media: "audio/wav" }, complain, { wrap }), json(port)];
  }
  if (Array.isArray(schema.enum)) return [choice(port, schema.enum)];
  if ("const" in schema) return [choice(port, [schema.const])];
  if (port.raw === "text" || schema.type === "string") return [text(port)];
  if (schema.type === "boolean") return [choice(port, [false, true])];
  if (schema.type === "integer" || schema.type === "number") return [number(port)];
  if (port.type === "tensor") {
    return [json(port), { ...file({ media: "application/x-npy" }, complain), title: "As a .npy file" }];
  }
  if (schema.items && isBytes(schema.items)) return [file(port, complain, { multiple: true }), json(port)];
  if (schema.items && holds(schema.items, isBytes)) return [list(port), json(port)];
  if (!schema.properties || schema.maxProperties) return [json(port)];
  const members = Object.entries(schema.properties).map(([name, member]) =>
    part(name, member, !schema.required?.includes(name)));
  const editors = [{ ...group(members), title: "As fields" }, json(port)];
  return port.optional || schema.nullable ? editors.reverse() : editors; // only JSON can be left empty
}

const part = (name, schema, optional) => ({ name, schema, optional, type: isBytes(schema) ? "file" : "" });

/** Returns an editor with a field for each of several named values. */
function group(ports) {
  const fields = new Map(ports.map((port) => [port.name, field(port)]));
  const control = h("div.fields", { role: "group", tabindex: -1 }, [...fields.values()].map((each) => each.element));
  const entries = () => [...fields].map(([name, each]) => [name, each.read()]);
  const read = () => Object.fromEntries(entries().filter(([, value]) => value !== undefined));
  return { control, read, parts: () => new Map([...fields].map(([name, each]) => [`.${name}`, each])) };
}

function list({ schema, optional }) {
  const fields = [];
  const control = h("div.fields", { role: "group", tabindex: -1 });
  const add = () => {
    fields.push(field(part(`Item ${fields.length + 1}`, schema.items, false)));
    control.append(fields.at(-1).element);
  };
  const tool = [
    h("button.quiet", { type: "button", click: add }, "Add an item"),
    h("button.quiet", { type: "button", click: () => fields.pop()?.element.remove() }, "Remove the last"),
  ];
  const read = () => (fields.length || !optional ? fields.map((each) => each.read()) : undefined);
  return { control, read, tool, parts: () => new Map(fields.map((each, index) => [`[${index}]`, each])) };
}

function field(port) {
  const id = newId();
  const message = h("p.mistake", { id: `${id}-fault` });
  const editors = editorsFor(port, (words) => (mark(null), mark(words)));
  let [editor] = editors;
  const element = h("div.field", {
    input: (event) => event.target === editor.control && mark(null),
    drop: ({ dataTransfer }) => dataTransfer.files.length && editor.drop?.([...dataTransfer.files]),
  });

  /** Shows a fault at this field, or at the one inside it that a path such as `.to[0]: ` leads to. */
  function mark(words, path = "") {
    for (const [step, inner] of editor.parts?.() ?? []) {
      const rest = path.slice(step.length);
      if (path.startsWith(step) && /^[.[:]/.test(rest)) return inner.mark(words, rest);
    }
    editor.control.ariaInvalid = words ? "true" : null;
    return words ? message.append(message.firstChild ? " " : "", words) : fill(message);
  }

  function draw() {
    const { control, tool, note, below } = editor;
    control.id = id;
    control.setAttribute("aria-describedby", `${id}-type ${id}-about ${id}-fault`);
    if (editor.parts) control.ariaLabel = port.name;
    else control.ariaRequired = !port.optional;
    const facts = [!editor.parts && port.type, note, port.optional && "optional"].filter(Boolean);
    const other = editors.find((each) => each !== editor);
    const swap = () => {
      mark(null);
      editor = other;
      draw();
      editor.control.focus();
    };
    fill(element,
      h("div.caption", {},
        h("label", { for: id }, port.name),
        h("span.type", { id: `${id}-type` }, facts.join(" · ")),
        tool,
        other && h("button.quiet", { type: "button", click: swap }, other.title ?? "Plain")),
      h("p.hint", { id: `${id}-about` }, port.schema.description),
      control,
      message,
      below);
  }

  function read() {
    mark(null);
    try {
      const value = editor.read();
      if (value !== undefined || port.optional) return value;
      if (port.schema.nullable && !port.type) return null;
      throw new Error("This input is required.");
    } catch (error) {
      mark(error.message);
      return undefined;
    }
  }

  draw();
  return { element, read, mark };
}
