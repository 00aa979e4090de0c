// The server's public API. No request here waits for news: a browser has only six connections to a host.

import { toBase64 } from "./bytes.js";
import { parse } from "./json.js";
import { remember, session } from "./session.js";

/** Relative to this file, so that a proxy may put the server under any path. */
export const url = (path) => new URL(`..${path}`, import.meta.url);

/** A tag for paths: path`/aifu/v1/jobs/${id}` encodes the id. */
export const path = (words, ...values) => String.raw(words, ...values.map(encodeURIComponent));

/** The event on `window` that says that the session's credentials are no longer good. */
export const SIGNED_OUT = "signedout";

export class ApiError extends Error {
  constructor(problem) {
    super(problem.detail);
    this.problem = problem;
  }
}

/** The response, if it is a success. `authorization` takes the place of the session's token. */
export async function request(method, target, { body, signal, authorization } = {}) {
  const { token } = session;
  const headers = { Accept: "application/json" };
  if (authorization || token) headers.Authorization = authorization ?? `Bearer ${token}`;
  if (body !== undefined) headers["Content-Type"] = "application/json";
  const text = JSON.stringify(body, (_, value) => (value instanceof Uint8Array ? toBase64(value) : value));
  let response;
  try {
    response = await fetch(url(target), { method, headers, body: text, signal });
  } catch {
    signal?.throwIfAborted();
    throw new ApiError({ detail: "The server cannot be reached. Check that it is running." });
  }
  if (response.ok) return response;
  const { status } = response;
  const problem = await response.json().catch(() => null); // a proxy's error page is no JSON
  if (status === 401 && !authorization && token === session.token) dispatchEvent(new Event(SIGNED_OUT));
  throw new ApiError({ detail: `The server, or a proxy before it, answered ${status}.`, ...problem, status });
}

export async function call(method, target, options) {
  const text = await (await request(method, target, options)).text();
  return text ? parse(text) : null;
}

export const get = (target, signal) => call("GET", target, { signal });

export async function searchWorkflows(query, signal) {
  return (await get(path`/aifu/v1/workflows?q=${query}`, signal)).workflows;
}

export async function findWorkflow(name, signal) {
  return (await searchWorkflows(name, signal)).find((workflow) => workflow.name === name);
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

/** Calls `refresh` each second while the tab is seen, until it gives false or 404, or the page is left. */
export async function poll(refresh, alerts, signal) {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, 1000));
    if (signal.aborted) return;
    if (document.hidden) continue;
    try {
      const more = await refresh();
      alerts.show(null);
      if (more === false) return;
    } catch (error) {
      alerts.show(error);
      if (error.problem?.status === 404) return;
    }
  }
}
