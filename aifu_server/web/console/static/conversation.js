// This tab's exchanges with an instance, over one WebSocket. That takes none of the browser's six connections,
// however many ports there are, and it bypasses the queues, so no other client's outputs are touched.

import { ApiError, call, url } from "./api.js";
import { parse } from "./json.js";
import { Results } from "./results.js";
import { session } from "./session.js";

const TOO_LARGE = 1009;
const LONGEST_TOKEN_SECONDS = 86_400;

const conversations = new Map();

/** It outlives the instance's page, so work goes on while the user looks at another. */
export function conversationWith(instance) {
  if (!conversations.has(instance)) conversations.set(instance, new Conversation(instance));
  return conversations.get(instance);
}

addEventListener("beforeunload", (event) => {
  if ([...conversations.values()].some((each) => each.underWay)) event.preventDefault();
});

class Conversation {
  results = new Results();
  #instance;
  #socket = null;
  #sent = 0;
  /** The server answers in order, so a frame always belongs to the first. */
  #open = [];
  #binaryPort = null;

  constructor(instance) {
    this.#instance = instance;
  }

  get underWay() {
    return this.#open.length;
  }

  async send(values, outputs) {
    const socket = await (this.#socket ??= this.#connect()).catch((error) => {
      this.#socket = null;
      throw error;
    });
    const entries = Object.entries(values);
    const files = entries.filter(([, value]) => value instanceof Uint8Array);
    const inputs = Object.fromEntries(entries.filter((entry) => !files.includes(entry)));
    this.#open.push(this.results.add(`Exchange ${++this.#sent}`, outputs));
    socket.send(JSON.stringify({ inputs, binary: files.map(([name]) => name) }));
    for (const [, bytes] of files) socket.send(bytes);
  }

  async #connect() {
    const protocols = ["aifu"];
    if (session.token) {
      const { token } = await call("POST", `${this.#instance}/Token`, { body: { ttl: LONGEST_TOKEN_SECONDS } });
      protocols.push(`aifu.bearer.${token}`);
    }
    const socket = new WebSocket(url(`${this.#instance}/Stream`).href.replace(/^http/, "ws"), protocols);
    socket.binaryType = "arraybuffer";
    await new Promise((resolve, reject) => {
      socket.onopen = resolve;
      socket.onclose = () => reject(new Error(
        "The WebSocket to this instance cannot be opened. The account needs the scope 'data', " +
        "and a proxy must pass WebSockets and the Host header on."));
    });
    socket.onmessage = ({ data }) => this.#receive(data);
    socket.onclose = (event) => this.#closed(event);
    return socket;
  }

  #receive(data) {
    if (typeof data !== "string") return this.#open[0].outputs.add(this.#binaryPort, new Uint8Array(data));
    const frame = parse(data);
    if (frame.binary) this.#binaryPort = frame.port;
    else if ("value" in frame) this.#open[0].outputs.add(frame.port, frame.value);
    else this.#open.shift().end(frame.error && new ApiError(frame.error));
  }

  #closed({ code, reason }) {
    this.#socket = null;
    const cause = code === TOO_LARGE
      ? "An input is larger than the server's [limits] message_bytes."
      : reason || "The connection was lost, or an input was too large. This exchange may not have finished.";
    for (const result of this.#open.splice(0)) result.end(new Error(cause));
  }
}
