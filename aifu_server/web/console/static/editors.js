// The controls for each type of port. An editor's `read` gives the value, or undefined if nothing is filled in.

import { bytesOf } from "./bytes.js";
import { h } from "./dom.js";
import { Exact, parse, pretty, skeleton } from "./json.js";
import * as mpai from "./mpai.js";

/** The first is the one to show. A second is JSON, for what the first cannot express. */
export function editorsFor(port) {
  const { schema } = port;
  if (port.raw === "bytes") return [file(port.media)];
  if (mpai.takesText(port)) return [text(port, (words) => mpai.textObject(port, words)), json(port)];
  if (mpai.takesSpeech(port)) return [file("WAV", (wav) => mpai.speechObject(port, wav)), json(port)];
  if (Array.isArray(schema.enum)) return [choice(port, schema.enum)];
  if (port.raw === "text") return [text(port)];
  if (schema.type === "boolean") return [choice(port, [false, true])];
  if (schema.type === "integer" || schema.type === "number") return [number(schema)];
  return [json(port)];
}

function text(port, wrap = (words) => words) {
  const control = h("textarea", { rows: 2, dir: "auto" });
  return { control, read: () => (control.value || !port.optional ? wrap(control.value) : undefined) };
}

function file(media, wrap = (bytes) => bytes) {
  const control = h("input", { type: "file", change: () => (clear.hidden = !control.value) });
  const forget = () => {
    control.value = "";
    clear.hidden = true;
    control.focus();
  };
  const clear = h("button.quiet", { type: "button", hidden: true, click: forget }, "Clear");
  const read = async () => control.files[0] && wrap(await bytesOf(control.files[0]));
  return { control, read, tool: clear, note: media };
}

function choice(port, values) {
  const options = port.optional ? [undefined, ...values] : values;
  const caption = (value) => (typeof value === "string" ? value : JSON.stringify(value) ?? "(not sent)");
  const control = h("select", {}, options.map((value) => h("option", {}, caption(value))));
  return { control, read: () => options[control.selectedIndex] };
}

/** A text box, since a number box rounds what does not fit a double. The server checks the range. */
function number({ type }) {
  const control = h("input.code", { autocomplete: "off", spellcheck: "false" });
  const read = () => {
    const typed = control.value.trim();
    if (!typed) return undefined;
    if (/^[+-]?\d+$/.test(typed)) return new Exact(BigInt(typed).toString());
    if (type === "integer") throw new Error("Enter a whole number, such as 42.");
    if (!Number.isFinite(Number(typed))) throw new Error("Enter a number, such as 2.5 or 1e-3.");
    return Number(typed);
  };
  return { control, read };
}

function json(port) {
  const outline = pretty(mpai.example(port) ?? skeleton(port.schema) ?? {});
  const rows = Math.min(outline.split("\n").length + 1, 12);
  const control = h("textarea.code", { rows, spellcheck: "false", placeholder: outline });
  const reset = () => (control.value = outline);
  if (!port.optional) reset();
  const read = () => {
    try {
      return control.value.trim() ? parse(control.value) : undefined;
    } catch (error) {
      throw new Error(`This is not JSON. ${error.message}`);
    }
  };
  return { control, read, tool: h("button.quiet", { type: "button", click: reset }, "Use skeleton") };
}
