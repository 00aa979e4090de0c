// What an instance's status says of its queues and its modules.

import { badge, duration, empty, h, row, table, update } from "./dom.js";

/** `takeButton(name)` gives the button beside an output. The rows stay, so that it keeps the focus. */
export function queuesView({ inputs, outputs }, takeButton) {
  const lines = [
    ...Object.keys(inputs).map((name) => ({ name, side: "inputs" })),
    ...Object.keys(outputs).map((name) => ({ name, side: "outputs", button: takeButton(name) })),
  ].map((line) => ({ ...line, depth: h("span.row") }));
  const rows = lines.map(({ name, side, depth, button }) => row(name, side === "inputs" ? "in" : "out", depth, button));

  function show({ queues, blocked_by: blocking = [] }) {
    for (const { name, side, depth, button } of lines) {
      const waiting = queues[side][name];
      update(depth, String(waiting), side === "outputs" && blocking.includes(name) && badge("full"));
      if (button) button.hidden = !waiting;
    }
  }

  return { element: table(["Port", "Side", "Waiting", ""], h("tbody", {}, rows)), show };
}

export function modulesView({ modules, last_failed: failed }) {
  const entries = Object.entries(modules);
  if (!entries.length) return empty("No calls have been counted since the server loaded this instance.");
  const total = entries.reduce((sum, [, usage]) => sum + usage.seconds, 0);
  const rows = entries.map(([name, { calls, failures, seconds }]) => row(
    h("span.row", {}, name, name === failed && badge("failed last")),
    String(calls),
    String(failures),
    duration(calls ? seconds / calls : 0),
    h("span.share", {},
      h("progress", { max: total || 1, value: seconds, "aria-label": `${name}: share of the time` }),
      duration(seconds))));
  return table(["Module", "Calls", "Failures", "Per call", "In all"], h("tbody", {}, rows));
}
