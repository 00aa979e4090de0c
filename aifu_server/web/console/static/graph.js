// A workflow's picture. It stands in an image, where nothing that it holds can run.

import { path, request } from "./api.js";
import { fill, h } from "./dom.js";

const SMALLEST_SCALE = 0.62;
const WANTED_HEIGHT = 280;

async function draw(frame, { name, modules }, signal) {
  try {
    const svg = await (await request("GET", path`/aifu/v1/workflows/${name}/graph`, { signal })).text();
    const alt = `The graph of ${name}, with the modules ${modules.join(", ")}`;
    const image = h("img", { alt, src: `data:image/svg+xml,${encodeURIComponent(svg)}` });
    await image.decode();
    frame.style.setProperty("--least", `${image.naturalWidth * SMALLEST_SCALE}px`);
    frame.style.setProperty("--most", `${image.naturalWidth * Math.min(1, WANTED_HEIGHT / image.naturalHeight)}px`);
    fill(frame, image);
  } catch (error) {
    fill(frame, h("p.hint", {}, `There is no picture. ${error.message}`));
  }
}

/** Shrinks to fit while it stays readable, and scrolls past that. */
export async function graph(workflow, signal) {
  const frame = h("div.graph", { tabindex: 0, role: "group", "aria-label": "Graph" });
  await draw(frame, workflow, signal);
  return frame;
}

/** Fetched once it comes into view. */
export function thumbnail(workflow, signal) {
  const frame = h("div.thumbnail", { "aria-hidden": "true" });
  const watcher = new IntersectionObserver((entries) => {
    if (!entries.some((entry) => entry.isIntersecting)) return;
    watcher.disconnect();
    draw(frame, workflow, signal);
  }, { rootMargin: "200px" });
  watcher.observe(frame);
  return frame;
}
