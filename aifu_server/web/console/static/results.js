// The results of exchanges, newest first. What is kept is bounded, however long a stream runs.

import { badge, disclosure, duration, empty, fault, fill, following, h, reveal } from "./dom.js";
import { traceView } from "./trace.js";
import { showValue } from "./values.js";

const MOST_RESULTS = 30;
const MOST_MESSAGES = 500;
const NO_ANSWER = "No answer came from the server. Send it again.";

const kept = new Map();

/** Returns the same results whenever a page asks for that key, so that they are there after Back. */
export function resultsOf(key) {
  if (!kept.has(key)) kept.set(key, new Results());
  return kept.get(key);
}

class Results {
  #list = h("div.results", { role: "log" });
  #count = 0;
  element = h("div", {}, this.#list, empty("Results appear here."));

  /** The title is numbered. `options` are those of a `Result`. */
  add(title, ports, options) {
    const result = new Result(`${title} ${++this.#count}`, ports, options);
    this.#list.prepend(result.element);
    this.#list.children[MOST_RESULTS]?.remove();
    reveal(result.element);
    return result;
  }
}

/** Shows one exchange: its state, its outputs, its failure and its trace. */
export class Result {
  #began = performance.now();
  #state = h("span.row", {}, badge("waiting"));
  #tools = h("span");
  #failure = h("div.stack");
  #outputs;
  #options;
  #ended = false;

  /** `picture` is the graph on which the trace is drawn. */
  constructor(title, ports, { picture, timed = true } = {}) {
    this.#options = { picture, timed };
    this.#outputs = new Outputs(ports);
    this.element = h("article.result", { "aria-label": title },
      h("header", {}, h("h3", {}, title), this.#tools, this.#state),
      this.#outputs.element,
      this.#failure);
  }

  show(state) {
    if (!this.#ended) fill(this.#state, badge(state));
  }

  onCancel(cancel) {
    const click = () => {
      cancel();
      this.discard();
      this.#finish("cancelled");
    };
    fill(this.#tools, h("button.quiet", { click }, "Cancel"));
  }

  add(port, value) {
    this.#staysInView(() => this.#outputs.add(port, value));
  }

  discard() {
    this.#outputs.element.remove();
  }

  /** Shows a failure, in place of any that was shown. */
  report(error) {
    // A result stays when the server is back, so it says what happened, and not how things are.
    fill(this.#failure, fault(error.problem?.unreachable ? new Error(NO_ANSWER) : error));
  }

  end(error, trace) {
    if (this.#ended) return;
    this.#staysInView(() => {
      this.#finish(error ? "failed" : "done");
      this.#outputs.end();
      if (error) {
        const partial = this.element.querySelector(".messages > *");
        this.discard();
        this.report(error);
        if (partial) this.element.append(disclosure("What came before it failed", this.#outputs.element));
      }
      if (trace?.length) this.element.append(traceView(trace, this.#options.picture));
    });
  }

  #finish(state) {
    const took = this.#options.timed && duration((performance.now() - this.#began) / 1000);
    fill(this.#state, h("span.hint", {}, took), badge(state));
    fill(this.#tools);
    this.#ended = true;
  }

  /** Makes a change, and scrolls along if the result's end was in the window and no field asks to be mended. */
  #staysInView(change) {
    const { top, bottom } = this.element.getBoundingClientRect();
    change();
    const seen = top >= 0 && bottom > 0 && bottom <= innerHeight + 1;
    if (seen && !document.activeElement.ariaInvalid) reveal(this.element);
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
    following(this.#messages, () => {
      this.#messages.append(showValue(this.port, value));
      if (++this.#count <= MOST_MESSAGES) return;
      this.#messages.firstChild.remove();
      fill(this.#note, `The last ${MOST_MESSAGES} of ${this.#count} messages.`);
    });
  }

  end() {
    if (!this.#count) fill(this.#note, "No message.");
  }
}
