// Shows the page that the address names, or the sign-in form in its place.

import { SIGNED_OUT, get } from "./api.js";
import { fault, fill, h, heading, link } from "./dom.js";
import { instancePage } from "./instance.js";
import { instancesPage } from "./instances.js";
import { jobPage, jobsPage } from "./jobs.js";
import { remember, session } from "./session.js";
import { signInPage } from "./signin.js";
import { uploadPage } from "./upload.js";
import { workflowPage, workflowsPage } from "./workflows.js";

// By section and by the number of words after it. A page gets those words, and a signal for when it is left.
const PAGES = new Map([
  ["workflows/0", workflowsPage],
  ["workflows/1", workflowPage],
  ["instances/0", instancesPage],
  ["instances/2", instancePage],
  ["jobs/0", jobsPage],
  ["jobs/1", jobPage],
  ["upload/0", uploadPage],
]);

const [main, nav, account] = ["main", "nav", ".account"].map((selector) => document.querySelector(selector));
let visit = new AbortController();
let signedIn = false;

function leave() {
  visit.abort();
  visit = new AbortController();
  document.querySelector("dialog")?.close();
  return visit.signal;
}

function show(page, focus = "h1") {
  fill(main, page);
  nav.hidden = account.hidden = !signedIn;
  document.title = `${main.querySelector("h1").textContent} · aifu`;
  main.querySelector(focus).focus({ preventScroll: true });
  scrollTo(0, 0);
}

async function route() {
  const signal = leave();
  const [section, ...words] = (location.hash.slice(2) || "workflows").split("/");
  for (const tab of nav.children) tab.ariaCurrent = tab.hash === link(section) ? "page" : null;
  let page;
  try {
    const make = PAGES.get(`${section}/${words.length}`);
    if (!make) throw new Error("The console has no such page.");
    page = await make(...words.map(decodeURIComponent), signal);
  } catch (error) {
    const again = h("button", { click: route }, "Try again");
    page = [heading("This page cannot be shown", { actions: again }), h("div", { role: "alert" }, fault(error))];
  }
  if (!signal.aborted) show(page);
}

function enter() {
  signedIn = true;
  fill(account,
    h("span.muted", {}, session.token ? session.name ?? "With a token" : "Anonymous"),
    session.token
      ? h("button.quiet", { click: signOut }, "Sign out")
      : h("button.quiet", { click: () => askToSignIn() }, "Sign in"));
  route();
}

function askToSignIn(reason) {
  leave();
  const wasIn = signedIn;
  signedIn = false;
  const accept = (credentials) => {
    const somebodyElse = wasIn && credentials.name !== session.name;
    remember(credentials);
    if (somebodyElse) location.reload(); // which forgets the forms and the results
    else enter();
  };
  show(signInPage(accept, reason), session.name ? "[type=password]" : "input");
}

function signOut() {
  remember({ name: null, token: null, controller: null });
  fill(main);
  history.replaceState(null, "", location.pathname);
  location.reload();
}

async function begin() {
  addEventListener("hashchange", () => signedIn && route());
  addEventListener(SIGNED_OUT, () => {
    if (!signedIn) return;
    remember({ token: null });
    askToSignIn("Your session has ended. Sign in again to go on where you were.");
  });
  if (session.token) return enter();
  // Only an answer tells whether the server lets anonymous callers in.
  return get("/aifu/v1/workflows").then(enter, () => askToSignIn());
}

if (JSON.rawJSON) begin();
else show(heading("This browser is too old", { below: "It would round large numbers. Please update it." }));
