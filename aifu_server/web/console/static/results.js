// The results of exchanges, newest first. What is kept is bounded, however long a stream runs.

import { badge, duration, empty, fault, fill, h } from "./dom.js";
import { showValue } from "./values.js";

const MOST_RESULTS = 30;
const MOST_MESSAGES = 500;

export class Results {
  #list = h("div.results", { role: "log" });
  element = h("div", {}, this.#list, empty("Results appear here."));

  add(title, ports) {
    const result = new Result(title, ports);
    this.#list.prepend(result.element);
    this.#list.children[MOST_RESULTS]?.remove();
    return result;
  }
}

class Result {
  #began = performance.now();
  #state = h("span.row", {}, badge("running"));

  constructor(title, ports) {
    this.outputs = new Outputs(ports);
    this.element = h("article.result", { "aria-label": title },
      h("header", {}, h("h3", {}, title), this.#state),
      this.outputs.element);
  }

  report(error) {
    this.element.append(fault(error));
  }

  end(error) {
    const took = duration((performance.now() - this.#began) / 1000);
    fill(this.#state, h("span.hint", {}, took), badge(error ? "failed" : "done"));
    this.outputs.end();
    if (!error) return;
    this.outputs.element.hidden = !this.outputs.element.querySelector(".messages > *");
    this.report(error);
  }
}

/** The messages of one exchange, port by port. */
export class Outputs {
  element = h("dl");
  #ports;

  constructor(ports) {
    this.#ports = new Map(ports.map((port) => [port.name, new Output(port, this.element)]));
  }

  add(name, value) {
    if (!this.#ports.has(name)) this.#ports.set(name, new Output({ name }, this.element));
    this.#ports.get(name).add(value);
  }

  /** As one request gives them: a list for a port that streams. */
  addAll(outputs) {
    for (const [name, value] of Object.entries(outputs)) {
      const streamed = this.#ports.get(name)?.port.stream && Array.isArray(value);
      for (const message of streamed ? value : [value]) this.add(name, message);
    }
  }

  end() {
    for (const output of this.#ports.values()) output.end();
  }
}

class Output {
  #count = 0;
  #messages = h("div.messages");
  #note = h("p.hint");

  constructor(port, list) {
    this.port = port;
    this.#messages.classList.toggle("stream", Boolean(port.stream));
    list.append(h("dt", {}, port.name), h("dd", {}, this.#messages, this.#note));
  }

  add(value) {
    this.#messages.append(showValue(this.port, value));
    if (++this.#count <= MOST_MESSAGES) return;
    this.#messages.firstChild.remove();
    fill(this.#note, `The last ${MOST_MESSAGES} of ${this.#count} messages.`);
  }

  end() {
    if (!this.#count) fill(this.#note, "No message.");
  }
}
