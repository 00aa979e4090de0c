// A conversation with a workflow, on a session that keeps its modules' state from one message to the next.

import { call, findWorkflow, path, randomKey } from "./api.js";
import { Alerts, confirmed, disclosure, following, h, heading, link, query, reveal, setQuery } from "./dom.js";
import { exchange } from "./exchange.js";
import { inputsOf } from "./inputs.js";
import { Result } from "./results.js";
import { remember, session } from "./session.js";

/** The browser gives a tab's storage about 5 MB. */
const MOST_KEPT_CHARACTERS = 500_000;

const logs = new Map();

/** Returns this tab's turns, oldest first. Each has `name`, `key`, `said`, and `reply` once that is whole. */
const turns = () => session.turns ?? [];

/** Stores the newest turns that fit, so that a reload shows them. */
function keep(all) {
  let room = MOST_KEPT_CHARACTERS;
  remember({ turns: all.slice(all.findLastIndex((turn) => (room -= JSON.stringify(turn).length) < 0) + 1) });
}

const saidView = (text) => h("p.said", { dir: "auto" }, text);

function turnView({ said, reply }) {
  const answer = reply === undefined ? h("p.hint", {}, "No reply came.") : h("p.reply", { dir: "auto" }, reply);
  return [saidView(said), h("article.result", { "aria-label": "Reply" }, answer)];
}

const isText = (port) => port.raw === "text" && !port.schema.enum && !port.schema.format;

/** Returns the ports of a workflow's message and of its reply, or null if it has no such pair. */
export function chatPorts({ inputs = [], outputs = [] }) {
  const [message, reply] = [inputs.find((port) => isText(port) && !port.optional), outputs.find(isText)];
  return message && reply ? { message, reply } : null;
}

export async function chatPage(asked, signal) {
  const workflow = await findWorkflow(asked, signal);
  const ports = workflow && chatPorts(workflow);
  if (!ports) throw new Error(`This account has no workflow named ${asked} that takes a text and gives one.`);
  const { name } = workflow;
  const given = query().get("session");
  const key = given ?? turns().findLast((turn) => turn.name === name)?.key ?? `console-${randomKey()}`;
  const line = path`/aifu/v1/sessions/${name}/${key}`;
  setQuery({ session: key });
  const isOwn = (turn) => turn.name === name && turn.key === key;
  if (!logs.has(line)) {
    const earlier = turns().filter(isOwn).map(turnView);
    const hint = (given || earlier.length > 0)
      && h("p.hint", {}, "Only the texts that this tab has kept are shown. The session has its whole state.");
    logs.set(line, h("div.chat", { role: "log", "aria-label": "Conversation", tabindex: 0 }, hint, earlier));
  }
  const log = logs.get(line);
  const others = inputsOf({ name, inputs: workflow.inputs.filter((port) => port !== ports.message) });
  const keydown = (event) => {
    if (event.key !== "Enter" || event.shiftKey || event.ctrlKey || event.metaKey || event.isComposing) return;
    event.preventDefault();
    box.form.requestSubmit();
  };
  const box = h("textarea",
    { "aria-label": "Message", placeholder: ports.message.name, required: true, dir: "auto", keydown });

  function send() {
    const text = box.value;
    const values = { ...others.read(), [ports.message.name]: text };
    const result = new Reply(log, workflow.outputs, ports.reply);
    box.value = "";
    const turn = { name, key, said: text };
    keep([...turns(), turn]);
    log.append(saidView(text), result.element);
    log.scrollTop = log.scrollHeight;
    reveal(box.form);
    // A header holds bytes, and the server reads them as UTF-8.
    const headers = { "AIFU-Session": String.fromCharCode(...new TextEncoder().encode(key)) };
    exchange(path`/aifu/v1/run/${name}`, { workflow, values, result, line, headers }).then((error) => {
      if (error) box.value ||= text;
      else keep(turns().map((each) => (each === turn ? { ...turn, reply: result.text } : each)));
      return others.blame(error, path`/aifu/v1/workflows/${name}`);
    });
  }

  const alerts = new Alerts();
  const end = alerts.button(".danger", "End the session", async () => {
    if (!(await confirmed("End this session?", "Its state is deleted, and a new one begins.", "End"))) return;
    await call("DELETE", line).catch((error) => error.problem?.status === 404 || Promise.reject(error));
    logs.delete(line);
    keep(turns().filter((turn) => !isOwn(turn)));
    location.replace(link("chat", name));
  });
  const below = ["A chat with ", h("a", { href: link("workflows", name) }, name), " · session ", h("code", {}, key)];
  const more = workflow.inputs.length > 1 && disclosure("Other inputs", others.element);
  requestAnimationFrame(() => (log.scrollTop = log.scrollHeight));
  return h("div.narrow.stack", {},
    heading(name, { below, actions: end }),
    alerts.element,
    h("div.panel", {}, log, new Alerts().form("Send", send, [box, more])));
}

/** Shows the reply as running text, and the other outputs only when they are asked for. */
class Reply extends Result {
  #log;
  #port;
  #text = h("p.reply", { dir: "auto" });

  constructor(log, outputs, reply) {
    super("Reply", outputs.filter((port) => port !== reply));
    this.#log = log;
    this.#port = reply.name;
    const others = this.element.querySelector("dl");
    others.before(this.#text);
    if (outputs.length > 1) this.#text.after(disclosure("Other outputs", others));
  }

  get text() {
    return this.#text.textContent;
  }

  add(port, value) {
    following(this.#log, () => (port === this.#port ? this.#text.append(value) : super.add(port, value)));
  }

  discard() {
    super.discard();
    if (this.#text.nextSibling.matches("details")) this.#text.nextSibling.remove();
    this.#text.replaceChildren();
  }

  end(error, trace) {
    following(this.#log, () => super.end(error, trace));
  }
}
