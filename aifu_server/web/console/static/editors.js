// The controls for single values. An editor's `read` gives the value, or undefined if nothing is filled in.
// A port here may also be a member of a record, or an item of a list. Its schema is resolved.

import { bytesOf, size, sniff } from "./bytes.js";
import { fill, h } from "./dom.js";
import { Exact, parse, pretty } from "./json.js";
import { recordButton } from "./microphone.js";
import * as mpai from "./mpai.js";
import { boundsOf, skeleton } from "./schema.js";
import { showBytes } from "./values.js";

const LARGEST_PREVIEW = 30e6;
const MOST_PREVIEWS = 12;
const FORMATS = { date: "2030-12-31", "date-time": "2030-12-31T12:00:00Z", time: "12:00:00", duration: "PT1H30M" };

export function text({ schema, optional }, wrap = (words) => words) {
  const control = h("textarea", { rows: 2, dir: "auto", placeholder: schema.default ?? FORMATS[schema.format] });
  const read = () => {
    if (!control.value && optional) return undefined;
    const { length } = [...control.value];
    if (length < schema.minLength) throw new Error(`Enter at least ${schema.minLength} characters.`);
    if (length > schema.maxLength) throw new Error(`Enter at most ${schema.maxLength} characters, not ${length}.`);
    return wrap(control.value);
  };
  return { control, read };
}

/** Takes files that are chosen, dropped or recorded. `complain` shows a message at the field. */
export function file({ media }, complain, { multiple = false, wrap = (chosen) => chosen } = {}) {
  const control = h("input", { type: "file", multiple, change: preview });
  const previews = h("div.previews");
  const clear = h("button.quiet", { type: "button", hidden: true, click: () => (take([]), control.focus()) }, "Clear");

  function take(files) {
    if (files.length > 1 && !multiple) return complain("This input takes one file.");
    const transfer = new DataTransfer();
    for (const each of files) transfer.items.add(each);
    control.files = transfer.files;
    return preview();
  }

  function preview() {
    complain(null);
    clear.hidden = !control.files.length;
    fill(previews, [...control.files].slice(0, MOST_PREVIEWS).map((chosen) => {
      const shown = h("div", {}, h("p.hint", {}, `${chosen.name} · ${size(chosen.size)}`));
      const show = (bytes) => sniff(bytes) && shown.prepend(showBytes({ name: chosen.name }, bytes).firstChild);
      if (chosen.size <= LARGEST_PREVIEW) bytesOf(chosen).then(show, (error) => complain(error.message));
      return shown;
    }));
  }

  const forSpeech = !multiple && /^audio\/(\*|(x-)?wave?)$/.test(media);
  const tool = [forSpeech && recordButton((recorded) => take([recorded]), complain), clear];
  const read = () => (control.files.length ? wrap(multiple ? [...control.files] : control.files[0]) : undefined);
  return { control, read, tool, below: previews, drop: take, note: media };
}

export function choice({ schema, optional }, values) {
  const options = [...(optional ? [undefined] : []), ...values];
  if (schema.nullable && schema.default !== null && !values.includes(null)) options.push(null);
  const caption = (value) => (typeof value === "string" ? value : JSON.stringify(value));
  const unset = schema.default == null ? "(not sent)" : `(default: ${caption(schema.default)})`;
  const control = h("select", {}, options.map((value) => h("option", {}, caption(value) ?? unset)));
  return { control, read: () => options[control.selectedIndex] };
}

/** It is a text box, since a number box rounds what does not fit a double. */
export function number({ schema }) {
  const control = h("input.code", { autocomplete: "off", spellcheck: "false", placeholder: schema.default });
  const bounds = boundsOf(schema);
  const parsed = (typed) => {
    const whole = /^[+-]?\d+$/.test(typed) && (schema.type === "integer" || Math.abs(typed) < 2 ** 63);
    if (whole) return new Exact(BigInt(typed).toString());
    if (schema.type === "integer") throw new Error("Enter a whole number, such as 42.");
    const float = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(typed) ? Number(typed) : NaN;
    if (Number.isFinite(float)) return Object.is(float, -0) ? new Exact("-0.0") : float;
    throw new Error("Enter a number with a point and no commas, such as 2.5 or 1e-3.");
  };
  const read = () => {
    if (!control.value.trim()) return undefined;
    const value = parsed(control.value.trim());
    const broken = bounds.find((bound) => !bound.allows(value));
    if (broken) throw new Error(`It must be ${broken.words}.`);
    return value;
  };
  return { control, read, note: bounds.filter((bound) => !bound.ofTheType).map((bound) => bound.words).join(", ") };
}

export function json(port) {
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
  return { control, read, title: "As JSON", tool: h("button.quiet", { type: "button", click: reset }, "Use skeleton") };
}
