// Shows the page that the address names, or the sign-in form in its place.

import { REACHABLE, SIGNED_OUT, call, get } from "./api.js";
import { chatPage } from "./chat.js";
import { fault, fill, h, heading, link } from "./dom.js";
import { cancelAll } from "./exchange.js";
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
  ["chat/1", chatPage],
  ["instances/0", instancesPage],
  ["instances/2", instancePage],
  ["jobs/0", jobsPage],
  ["jobs/1", jobPage],
  ["upload/0", uploadPage],
]);

const ACCOUNT = "/aifu/v1/account";
const ENDED = "Your session has ended. Sign in again to go on where you were.";

const [main, nav, account] = ["main", "nav", ".account"].map((selector) => document.querySelector(selector));
let visit = new AbortController();
let signedIn = false;
let retry = null;

function leave() {
  retry = null;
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
  scrollTo(0, history.state?.scrolled ?? 0);
}

async function route() {
  const signal = leave();
  const [first, ...words] = (location.hash.slice(2).split("?")[0].replace(/\/$/, "") || "workflows").split("/");
  const section = first.toLowerCase();
  const current = link(section === "chat" ? "workflows" : section);
  for (const tab of nav.children) tab.ariaCurrent = tab.hash === current ? "page" : null;
  try {
    const make = PAGES.get(`${section}/${words.length}`);
    if (!make) throw new Error("The console has no such page.");
    const page = await make(...words.map(decodeURIComponent), signal);
    if (!signal.aborted) show(page);
  } catch (error) {
    if (!signal.aborted) showFailure(error, route);
  }
}

function showFailure(error, again) {
  const actions = h("button", { click: again }, "Try again");
  show([heading("This page cannot be shown", { actions }), h("div", { role: "alert" }, fault(error))]);
  retry = again;
}

/** Goes on as that account. Nothing that another account typed or got in this tab stays. */
function enter(token, { id, name }) {
  const somebodyElse = session.account && session.account.id !== id;
  remember({ token, account: { id, name } });
  if (somebodyElse) return startAfresh();
  signedIn = true;
  fill(account,
    h("span.muted", {}, token ? name : `${name} (anonymous)`),
    token
      ? h("button.quiet", { click: signOut }, "Sign out")
      : h("button.quiet", { click: () => askToSignIn() }, "Sign in"));
  return route();
}

function askToSignIn(reason) {
  leave();
  signedIn = false;
  const accept = async (token) => enter(token, await call("GET", ACCOUNT, { authorization: `Bearer ${token}` }));
  show(signInPage(accept, reason), session.account ? "[type=password]" : "input");
}

function startAfresh() {
  remember({ controller: null, queued: null, unanswered: null, turns: null });
  cancelAll();
  fill(main);
  history.replaceState(null, "", location.pathname + location.hash.split("?")[0]);
  location.reload();
}

function signOut() {
  remember({ account: null, token: null });
  history.replaceState(null, "", location.pathname);
  startAfresh();
}

/** Only an answer tells whose the token is, or whether the server lets anonymous callers in. */
async function begin() {
  try {
    await enter(session.token, await get(ACCOUNT));
  } catch (error) {
    if (error.problem?.status !== 401) return showFailure(error, begin);
    const ended = session.token && ENDED;
    remember({ token: null });
    askToSignIn(ended);
  }
}

history.scrollRestoration = "manual";
addEventListener("scrollend", () => history.replaceState({ scrolled: scrollY }, ""));
addEventListener("hashchange", () => signedIn && route());
addEventListener(REACHABLE, () => {
  for (const notice of document.querySelectorAll(".alerts > [data-unreachable]")) {
    fill(notice, "The server is back. What you asked for got no answer, so ask again.").className = "notice";
  }
  retry?.();
});
addEventListener(SIGNED_OUT, () => {
  if (!signedIn) return;
  remember({ token: null });
  askToSignIn(ENDED);
});
// A file that is dropped beside its field would replace the page.
for (const name of ["dragover", "drop"]) {
  addEventListener(name, (event) => event.dataTransfer.types.includes("Files") && event.preventDefault());
}

if (JSON.rawJSON) begin();
else show(heading("This browser is too old", { below: "It would round large numbers. Please update it." }));
