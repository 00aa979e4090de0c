// Shows one message of an output port.

import { fromBase64, size, sniff, toBase64 } from "./bytes.js";
import { disclosure, h, terms } from "./dom.js";
import { exactly, isNumber, isRecord, pretty } from "./json.js";
import { soundsIn, textsIn } from "./mpai.js";
import { holds, isBytes, isTensor, partOf, resolved } from "./schema.js";

const LONGEST_TEXT = 20_000;
const MOST_ITEMS = 100;
const LONGEST_PLAIN_VECTOR = 16;
const SVG = "image/svg+xml";
const PLAYABLE = /^(audio\/(wav|mpeg|ogg|flac|mp4|aac|webm)|image\/(png|jpeg|gif|webp|avif|bmp)|video\/(mp4|webm))$/;
const SUFFIXES = { "audio/mpeg": "mp3", "text/plain": "txt", [SVG]: "svg", "application/octet-stream": "bin" };

// A blob stays in memory for as long as its address does.
const addresses = new FinalizationRegistry((address) => URL.revokeObjectURL(address));

export function showValue(port, value, schema = resolved(port.schema)) {
  const bytes = (port.raw === "bytes" || isBytes(schema)) && typeof value === "string" && fromBase64(value);
  if (bytes) return showBytes(port, bytes);
  if (typeof value === "string" && (port.type !== "json" || schema.type === "string")) return showText(port, value);
  const shape = shapeOf(value);
  const isArray = port.type === "tensor" || isTensor(schema) || shape?.length > 1 || shape?.[0] > LONGEST_PLAIN_VECTOR;
  if (shape?.length && isArray) return showTensor(port, value, shape);
  if (holds(schema, (part) => isBytes(part) || isTensor(part))) {
    const part = (name, inner, key) => showValue({ name, media: port.media }, inner, partOf(schema, key));
    if (isRecord(value)) {
      const members = Object.entries(value).map(([name, inner]) => [name, part(name, inner, name)]);
      return h("dl.record", {}, terms(members));
    }
    if (Array.isArray(value) && value.length) {
      const items = value.slice(0, MOST_ITEMS).map((inner, at) => part(`${port.name}-${at + 1}`, inner, at));
      const rest = `The first ${MOST_ITEMS} of ${value.length} items are shown`;
      return h("div.gallery", {}, items,
        value.length > MOST_ITEMS && download(port, pretty(value), "application/json", rest));
    }
  }
  const plain = [
    ...textsIn(value).map((text) => showText(port, text)),
    ...soundsIn(value).map((wav) => showBytes(port, wav)),
  ];
  const whole = showText(port, pretty(value), "pre", "application/json");
  if (!plain.length) return whole;
  return h("div.object", {}, plain, disclosure("The whole object", whole));
}

/** Returns the lengths along each axis of nested lists of numbers, or null for anything else. */
function shapeOf(value) {
  if (!Array.isArray(value)) return isNumber(value) || typeof value === "boolean" ? [] : null;
  const first = value.length ? shapeOf(value[0]) : [];
  const even = first && value.every((item) => shapeOf(item)?.join() === first.join());
  return even ? [value.length, ...first] : null;
}

function showTensor(port, value, shape) {
  const numbers = value.flat(Infinity);
  const extreme = (beyond) => numbers.reduce((best, each) => (beyond(exactly(each), exactly(best)) ? each : best));
  const range = numbers.length ? `, from ${extreme((a, b) => a < b)} to ${extreme((a, b) => a > b)}` : "";
  const lines = shape.length > 1 ? `[${value.map((line) => JSON.stringify(line)).join(",\n ")}]` : pretty(value);
  return h("div.object", {},
    h("div.value", {}, `Shape ${shape.join(" × ")}${range}`),
    disclosure("The numbers", showText(port, lines, "pre", "application/json")));
}

function showText(port, text, tag = "div", media = "text/plain") {
  if (!text) return h("div.value.muted", {}, "(empty)");
  const shown = h(`${tag}.value`, { dir: tag === "div" && "auto" }, text.slice(0, LONGEST_TEXT));
  if (text.length <= LONGEST_TEXT) return shown;
  return h("div.object", {}, shown, download(port, text, media, "Only the start is shown"));
}

export function showBytes(port, bytes) {
  const media = sniff(bytes) ?? port.media?.split(";")[0].trim().toLowerCase() ?? "application/octet-stream";
  const saving = download(port, bytes, media, `${media} · ${size(bytes.length)}`);
  if (media !== SVG && !PLAYABLE.test(media)) return saving;
  // An SVG can hold scripts. As data it has no origin, even when it is opened in a tab of its own.
  const src = media === SVG ? `data:${SVG};base64,${toBase64(bytes)}` : saving.querySelector("a").href;
  const [kind] = media.split("/");
  const error = (event) => event.target.replaceWith(h("p.hint", {}, `This browser cannot open it as ${media}.`));
  const player = kind === "image"
    ? h("img", { src, error, alt: `The image from ${port.name}` })
    : h(kind, { src, error, controls: true, preload: "metadata", "aria-label": port.name });
  return h("div.object", {}, player, saving);
}

/** A blob shares this page's origin, so it gets no type that a browser would run. */
function download(port, content, media, caption) {
  const blob = new Blob([content], { type: PLAYABLE.test(media) ? media : "application/octet-stream" });
  const href = URL.createObjectURL(blob);
  const name = `${port.name}.${SUFFIXES[media] ?? media.match(/^\w+\/(\w{1,5})$/)?.[1] ?? "bin"}`;
  const element = h("p.download", {},
    h("a", { href, download: name }, `Download ${name}`),
    h("span.hint", {}, caption));
  element.blob = blob; // Chromium collects a shown element's script object too, unless that has a property of its own
  addresses.register(element, href);
  return element;
}
