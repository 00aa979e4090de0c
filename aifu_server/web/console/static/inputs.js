// The fields for a workflow's input ports.

import { empty, fill, h, newId } from "./dom.js";
import { editorsFor } from "./editors.js";

const drafts = new Map();

/** The same fields on every page that shows this workflow, so that what was typed is still there. */
export function inputsOf({ name, inputs: ports }) {
  const key = JSON.stringify([name, ports]);
  if (!drafts.has(key)) drafts.set(key, inputs(ports));
  return drafts.get(key);
}

function inputs(ports) {
  const fields = ports.map(field);
  const element = h("div.fields", {}, fields.length ? fields.map((each) => each.element) : empty("It takes no input."));
  // By port name; a file is a Uint8Array.
  const read = async () => {
    const entries = [];
    for (const each of fields) entries.push([each.name, await each.read()]);
    return Object.fromEntries(entries.filter(([, value]) => value !== undefined));
  };
  return { element, read };
}

function field(port) {
  const id = newId();
  const editors = editorsFor(port);
  const element = h("div.field");
  let [editor] = editors;

  function draw() {
    const { control, tool, note } = editor;
    control.id = id;
    control.setAttribute("aria-describedby", `${id}-type`);
    control.setAttribute("aria-required", !port.optional);
    const facts = [port.type, note, port.optional && "optional"].filter(Boolean);
    const other = editors.find((each) => each !== editor);
    const swap = () => {
      editor = other;
      draw();
      editor.control.focus();
    };
    fill(element,
      h("div.caption", {},
        h("label", { for: id }, port.name),
        h("span.type", { id: `${id}-type` }, facts.join(" · ")),
        tool,
        other && h("button.quiet", { type: "button", click: swap }, other === editors[0] ? "Plain" : "As JSON")),
      control);
  }

  async function read() {
    const { control } = editor;
    control.ariaInvalid = null;
    try {
      const value = await editor.read();
      if (value === undefined && !port.optional) throw new Error("This input is required.");
      return value;
    } catch (error) {
      control.ariaInvalid = "true";
      control.focus();
      throw new Error(`${port.name}: ${error.message}`);
    }
  }

  draw();
  return { name: port.name, element, read };
}
