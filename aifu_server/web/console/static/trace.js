// Shows what each module did in one exchange, on the workflow's picture and as a list.

import { badge, disclosure, duration, fill, h, terms } from "./dom.js";

const COLOURS = { ran: "#1d9a68", failed: "#e5484d", skipped: "#8391a7" };
const BOX = /<rect x="([\d.-]+)" y="([\d.-]+)" width="([\d.]+)" height="([\d.]+)" data-node="(\d+)"/g;

/** A trace lists the modules in the order in which the picture numbers them. */
export function traceView(trace, picture) {
  const fits = picture?.svg && picture.modules.join() === trace.map((use) => use.module).join();
  const body = h("div.stack");
  const element = disclosure("Trace", body);
  element.addEventListener("toggle", () => {
    const summary = trace.map((use) => `${use.module} ${use.state}`).join(", ");
    fill(body, fits && picture.framed(marked(picture.svg, trace), `The trace: ${summary}`), trace.map(useView));
  }, { once: true });
  return element;
}

/** Only numbers and fixed words are written into the picture. */
function marked(svg, trace) {
  const marks = [...svg.matchAll(BOX)].map((found) => {
    const [x, y, width, height, node] = found.slice(1).map(Number);
    const { state, seconds } = trace[node];
    const words = { ran: duration(seconds), failed: "failed", skipped: "skipped" }[state];
    const veil = state === "skipped" ? 0.55 : 0;
    return `<rect x="${x}" y="${y}" width="${width}" height="${height}" rx="8" stroke="${COLOURS[state]}" ` +
      `stroke-width="4" fill="${COLOURS[state]}" fill-opacity="${veil}"/>` +
      `<text x="${x + width / 2}" y="${y - 5}" text-anchor="middle" font-weight="bold" ` +
      `fill="${COLOURS[state]}">${words}</text>`;
  });
  return svg.replace(/<\/svg>\s*$/, `${marks.join("")}</svg>`);
}

function useView({ module, state, seconds, calls, missing, inputs = {}, outputs = {} }) {
  const previews = (values, arrow) =>
    Object.entries(values).map(([port, value]) => [`${arrow} ${port}`, h("code", {}, JSON.stringify(value))]);
  const facts = missing
    ? missing.length > 0 && `It got no ${missing.join(", ")}.`
    : `${duration(seconds)} in ${calls} ${calls === 1 ? "call" : "calls"}`;
  return h("div.use", {},
    h("div.row", {}, h("strong", {}, module), badge(state), h("span.hint", {}, facts)),
    h("dl", {}, terms([...previews(inputs, "in"), ...previews(outputs, "out")])));
}
