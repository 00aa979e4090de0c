// A workflow's picture. It stands in an image, where nothing that it holds can run.

import { path, request } from "./api.js";
import { fill, h } from "./dom.js";

const SMALLEST_SCALE = 0.62;
const WANTED_HEIGHT = 280;

function draw(frame, svg, alt) {
  const [width, height] = svg.match(/width="([\d.]+)" height="([\d.]+)"/).slice(1);
  frame.style.setProperty("--least", `${width * SMALLEST_SCALE}px`);
  frame.style.setProperty("--most", `${width * Math.min(1, WANTED_HEIGHT / height)}px`);
  return fill(frame, h("img", { alt, width, height, src: `data:image/svg+xml,${encodeURIComponent(svg)}` }));
}

async function fetchInto(frame, { name, modules }, signal) {
  try {
    const svg = await (await request("GET", path`/aifu/v1/workflows/${name}/graph`, { signal })).text();
    draw(frame, svg, `The graph of ${name}, with the modules ${modules.join(", ")}`);
    return svg;
  } catch (error) {
    fill(frame, h("p.hint", {}, `There is no picture. ${error.message}`));
    return null;
  }
}

/** Returns a workflow's picture. Its `element` shrinks to fit while it stays readable, and scrolls past that. */
export async function pictureOf(workflow, signal) {
  const frame = () => h("div.graph", { tabindex: 0, role: "group", "aria-label": "Graph" });
  const element = frame();
  const svg = await fetchInto(element, workflow, signal);
  return { element, svg, modules: workflow.modules, framed: (changed, alt) => draw(frame(), changed, alt) };
}

/** Fetched once it comes into view. */
export function thumbnail(workflow, signal) {
  const frame = h("div.thumbnail", { "aria-hidden": "true" });
  const watcher = new IntersectionObserver((entries) => {
    if (!entries.some((entry) => entry.isIntersecting)) return;
    watcher.disconnect();
    fetchInto(frame, workflow, signal);
  }, { rootMargin: "200px" });
  watcher.observe(frame);
  return frame;
}
