// Runs one exchange in one request, and shows its messages as they come.

import { ApiError, checkPorts, once, randomKey, request } from "./api.js";
import { bytesOf, inBase64 } from "./bytes.js";
import { parse } from "./json.js";

// A browser has six connections to a host, and the pages need some too.
const MOST_AT_ONCE = 4;
const BYTES = "application/octet-stream";

const underWay = new Set();
const lastIn = new Map();

addEventListener("beforeunload", (event) => underWay.size && event.preventDefault());

export function cancelAll() {
  for (const cancel of underWay) cancel.abort();
  underWay.clear();
}

/** Returns a value's files if it is one, or a list of them, on a port that takes them as parts. */
export function filesOf(port, value) {
  const files = [value].flat();
  return port.type !== "json" && files.length && files.every((each) => each instanceof File) ? files : null;
}

export const quoted = (word) => `"${word.replace(/["\\]/g, "\\$&")}"`;

/** Returns the body of an exchange. Files go as they are, in parts, unless they lie inside a record. */
export async function bodyOf(ports, values) {
  const given = ports.filter((port) => Object.hasOwn(values, port.name));
  if (!given.some((port) => filesOf(port, values[port.name]))) return { inputs: await inBase64(values) };
  // FormData would give every typed part a file name, and the server takes a file's JSON for the text itself.
  const boundary = randomKey();
  const pieces = [];
  const add = (names, type, content) => pieces.push(
    `--${boundary}\r\nContent-Disposition: form-data; ${names}\r\nContent-Type: ${type}\r\n\r\n`, content, "\r\n");
  for (const port of given) {
    const value = values[port.name];
    const files = filesOf(port, value);
    for (const file of files ?? []) {
      await bytesOf(file, 1); // fetch would report a file that has changed as a fault of the network
      // Under its own media type, a .json file would be read as the port's value.
      add(`name=${quoted(port.name)}; filename=${quoted(file.name.replace(/[\r\n]/g, " "))}`, BYTES, file);
    }
    if (!files) add(`name=${quoted(port.name)}`, "application/json", JSON.stringify(await inBase64(value)));
  }
  return new Blob([...pieces, `--${boundary}--\r\n`], { type: `multipart/form-data; boundary=${boundary}` });
}

/**
 * Posts `values` to `target`, and ends `result`. It goes on while other pages are open, and gives the error, if any.
 * An instance gives its input `ports` in place of a `workflow`, which may change.
 * `line` names an instance or a session. Its exchanges go in turn, and a repeat after a lost answer takes effect once.
 */
export function exchange(target, { workflow, ports = workflow.inputs, values, result, line, headers }) {
  const cancel = new AbortController();
  const { signal } = cancel;
  const send = async (key) => {
    if (workflow) await checkPorts(workflow);
    const body = await bodyOf(ports, values);
    const options = { body, signal, headers: { Accept: "text/event-stream", ...headers, ...key } };
    return read(await request("POST", `${target}?trace=true`, options), result, signal);
  };
  const run = async (before) => {
    await before;
    try {
      if (underWay.size >= MOST_AT_ONCE) throw new Error(`${MOST_AT_ONCE} exchanges are under way. Let one end first.`);
      underWay.add(cancel);
      result.show("running");
      result.end(null, await (line ? once(line, values, send) : send()));
      return null;
    } catch (error) {
      if (!signal.aborted) result.end(error, error.problem?.trace);
      return error;
    } finally {
      underWay.delete(cancel);
    }
  };
  result.onCancel(() => cancel.abort());
  const ending = run(lastIn.get(line));
  if (line) lastIn.set(line, ending);
  return ending;
}

/** Reads the events to their end, and returns the trace. */
async function read(response, result, signal) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let pieces = [];
  let name = null;
  for (;;) {
    const { value: text } = await reader.read().catch(() => ({}));
    signal.throwIfAborted();
    if (text === undefined) {
      result.discard();
      throw new Error("The connection was lost before the end, so what had come is dropped. Send it again.");
    }
    const lines = text.split("\n");
    const rest = lines.pop();
    for (const end of lines) {
      const line = pieces.join("") + end;
      pieces = [];
      if (line.startsWith("event: ")) name = line.slice(7);
      if (!line.startsWith("data: ")) continue;
      const data = parse(line.slice(6));
      if (name === "done") return data.trace;
      if (name === "failure") throw new ApiError(data);
      result.add(data.port, data.value);
    }
    pieces.push(rest);
  }
}
