// Sends exchanges through an instance's queues, where they outlast a pause and this page, and fetches their outputs.

import { call, once, path, request } from "./api.js";
import { bodyOf } from "./exchange.js";
import { parse } from "./json.js";
import { remember, session } from "./session.js";

const TAKEN = "It has run, but its outputs were taken from the queue.";

/** Holds this tab's queued exchanges on one instance. It takes no output of any other exchange. */
export class Queued {
  #instance;
  #ports;
  #results;
  /** Each has its `number`, its `result`, the `open` ports that have more for it, and perhaps an `error`. */
  #waiting = [];
  #after = new Map();
  #collecting = false;

  constructor(instance, ports, results) {
    this.#instance = instance;
    this.#ports = ports;
    this.#results = results;
    for (const { number, open } of session.queued?.[instance] ?? []) this.#expect(number, open);
  }

  get waiting() {
    return [...this.#waiting];
  }

  async send(values) {
    const target = `${this.#instance}/Input`;
    const body = await bodyOf(this.#ports.inputs, values);
    const { exchange } = await once(target, values, (headers) => call("POST", target, { body, headers }));
    this.#expect(exchange, this.#ports.outputs.map((port) => port.name));
    this.#save();
  }

  /** Fetches what is ready. The status speaks only for `known`, which were waiting when it was asked for. */
  async collect({ state, queues }, known) {
    if (this.#collecting || !known.length) return;
    this.#collecting = true;
    try {
      for (const port of this.#ports.outputs) await this.#read(port);
      const idle = !queues.running && !Object.values(queues.inputs).some(Boolean);
      const empty = idle && state === "ACTIVE" && !Object.values(queues.outputs).some(Boolean);
      for (const each of known) {
        if (!each.open.length) this.#end(each, each.error);
        else if (empty) this.#end(each, new Error(TAKEN));
        else if (idle) each.result.show("behind unread outputs");
        else if (state === "PAUSED") each.result.show("waiting");
      }
    } finally {
      this.#collecting = false;
      this.#save();
    }
  }

  abandon(why) {
    for (const each of this.waiting) this.#end(each, new Error(why));
    this.#save();
  }

  #expect(number, open) {
    const result = this.#results.add("Exchange", this.#ports.outputs, { timed: false });
    this.#waiting.push({ number, open, result });
  }

  #end(exchange, error) {
    this.#waiting = this.#waiting.filter((each) => each !== exchange);
    exchange.result.end(error);
  }

  #save() {
    const own = this.#waiting.map(({ number, open }) => ({ number, open }));
    remember({ queued: { ...session.queued, [this.#instance]: own.length ? own : undefined } });
  }

  /** A read with `after` only looks at an item. The next read drops it. */
  async #read({ name, stream }) {
    for (;;) {
      const target = this.#instance + path`/Output/${name}?wait=0&after=${this.#after.get(name) ?? 0}`;
      const answer = await request("GET", target).catch((error) => error);
      const sequence = answer.headers?.get("AIFU-Sequence");
      if (!sequence && answer.problem?.status === 410) {
        this.#after.set(name, answer.problem.after);
        continue;
      }
      if (!sequence && answer instanceof Error) throw answer;
      const number = Number(answer.headers.get("AIFU-Exchange"));
      const own = sequence && this.#waiting.find((each) => each.number === number);
      for (const passed of this.#waiting.filter((each) => each.number < number && each.open.includes(name))) {
        passed.open = passed.open.filter((each) => each !== name);
        passed.error ??= new Error(TAKEN);
      }
      if (!own) return;
      if (own.open.includes(name)) {
        own.result.show("running");
        if (answer.status === 200) own.result.add(name, parse(await answer.text()));
        if (answer instanceof Error) own.error = answer;
        if (!stream || answer.status !== 200) own.open = own.open.filter((each) => each !== name);
      }
      this.#after.set(name, sequence);
    }
  }
}
