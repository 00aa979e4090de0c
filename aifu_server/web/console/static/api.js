// Calls the server's public API.

import { parse } from "./json.js";
import { remember, session } from "./session.js";

/** Relative to this file, so that a proxy may put the server under any path. */
export const url = (path) => new URL(`..${path}`, import.meta.url);

/** A tag for paths: path`/aifu/v1/jobs/${id}` encodes the id. */
export const path = (words, ...values) => String.raw(words, ...values.map(encodeURIComponent));

/** The event on `window` that says that the session's credentials are no longer good. */
export const SIGNED_OUT = "signedout";

/** The event on `window` that says that the server answers again. */
export const REACHABLE = "reachable";

export class ApiError extends Error {
  constructor(problem, headers) {
    super(problem.detail);
    this.problem = problem;
    this.headers = headers;
  }
}

let probe = null;

/** Returns the error for a request that got no answer, and tries the server until it answers again. */
function unreachable() {
  probe ??= setInterval(() => fetch(url("/healthz")).then((answer) => answer.ok && reached(), () => {}), 1000);
  return new ApiError({ detail: "The server cannot be reached. Check that it is running.", unreachable: true });
}

function reached() {
  if (probe === null) return;
  clearInterval(probe);
  probe = null;
  dispatchEvent(new Event(REACHABLE));
}

/** Returns the response, if it is a success. `authorization` takes the place of the session's token. */
export async function request(method, target, { body, signal, authorization, headers: more } = {}) {
  const { token } = session;
  const headers = { Accept: "application/json", ...more };
  if (authorization || token) headers.Authorization = authorization ?? `Bearer ${token}`;
  const isJson = body !== undefined && !(body instanceof Blob);
  if (isJson) headers["Content-Type"] = "application/json";
  let response;
  try {
    response = await fetch(url(target), { method, headers, body: isJson ? JSON.stringify(body) : body, signal });
  } catch {
    signal?.throwIfAborted();
    throw unreachable();
  }
  const { status } = response;
  const problem = response.ok || await response.json().catch(() => null); // a proxy's error page is no JSON
  if (!problem && status >= 502 && status <= 504) throw unreachable();
  reached();
  if (response.ok) return response;
  if (status === 401 && !authorization && token === session.token) dispatchEvent(new Event(SIGNED_OUT));
  const detail = `The server, or a proxy before it, answered ${status}.`;
  throw new ApiError({ detail, ...problem, status }, response.headers);
}

export async function call(method, target, options) {
  const text = await (await request(method, target, options)).text().catch((error) => {
    throw error instanceof TypeError ? unreachable() : error;
  });
  return text ? parse(text) : null;
}

export const get = (target, signal) => call("GET", target, { signal });

export const randomKey = () =>
  crypto.getRandomValues(new BigUint64Array(2)).reduce((key, part) => key + part.toString(36), "");

/** Returns an FNV-1a hash. It need not be strong, since the server refuses a key that comes with other content. */
function digest(content) {
  const facts = (_, value) => (value instanceof File ? [value.name, value.size, value.lastModified] : value);
  const bytes = new TextEncoder().encode(JSON.stringify(content, facts));
  return bytes.reduce((hash, byte) => Math.imul(hash ^ byte, 0x01000193), 0x811c9dc5);
}

/** Tells whether the last call of `once` for `target` had this content, and has not succeeded. */
export const isUnanswered = (target, content) => session.unanswered?.[target]?.digest === digest(content);

/**
 * Calls `send` with an Idempotency-Key header. Until that succeeds, the next call for `target` with the same `content`
 * repeats the key, also after a reload. The server remembers no failure, so a refusal's key will do too.
 */
export async function once(target, content, send) {
  const note = (request) => remember({ unanswered: { ...session.unanswered, [target]: request } });
  const key = isUnanswered(target, content) ? session.unanswered[target].key : randomKey();
  note({ digest: digest(content), key });
  const answer = await send({ "Idempotency-Key": key });
  note(undefined);
  return answer;
}

/** Returns `{workflows, broken}`. */
export const searchWorkflows = (words, signal) => get(path`/aifu/v1/workflows?q=${words}`, signal);

/** Returns a name as the server compares it. */
const fold = (name) => name.toUpperCase().toLowerCase().replace(/[-_]/g, "");

/** Returns the workflow of that name, if any. An upload that no longer links has `faults` in place of ports. */
export async function findWorkflow(name, signal) {
  const { workflows, broken } = await searchWorkflows(name.split(" ")[0], signal);
  return [...workflows, ...broken].find((workflow) => fold(workflow.name) === fold(name));
}

/** Throws if a workflow's ports are no longer those that a page was drawn for, since text could pass for base64. */
export async function checkPorts(workflow) {
  // A default, such as the time of import, may differ from one worker to the next.
  const portsOf = ({ inputs, outputs }) =>
    JSON.stringify([inputs, outputs], (key, value) => (key === "default" ? undefined : value));
  const present = await findWorkflow(workflow.name);
  if (!present || present.faults || portsOf(present) === portsOf(workflow)) return;
  throw new Error("This workflow's ports have changed, so nothing was sent. Reload the page.");
}

export async function listControllers(signal) {
  const { controllers } = await get("/aifu/v1/controllers", signal);
  return controllers.map((controller) => ({ ...controller, path: `${controller.prefix}/${controller.id}` }));
}

/** The path of this tab's controller, which is made on first use and again after it has expired. */
export async function ownController() {
  const known = (await listControllers()).find((controller) => controller.id === session.controller);
  if (known) return known.path;
  const { id, prefix } = await call("POST", "/MPAI/AIFU/Controller");
  remember({ controller: id });
  return `${prefix}/${id}`;
}

/**
 * Calls `refresh` each second while the tab is seen, until it gives false or 404, or the page is left.
 * After an error, `failed` is told whether it was that 404.
 */
export async function poll(refresh, alerts, signal, failed = () => {}) {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, 1000));
    if (signal.aborted) return;
    if (document.hidden) continue;
    try {
      const more = await refresh();
      alerts.show(null);
      if (more === false) return;
    } catch (error) {
      if (signal.aborted) return;
      alerts.show(error);
      const gone = error.problem?.status === 404;
      failed(gone);
      if (gone) return;
    }
  }
}
