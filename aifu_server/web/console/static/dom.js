// Builds the page. Strings only ever become text nodes: nothing here parses markup.

/** `h("a.button.quiet", {href}, "Open")`. An attribute that is a function listens to the event of its name. */
export function h(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value != null && value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  return fill(element, ...children);
}

/** Replaces the children. Lists are flattened, and `null`, `undefined` and `false` left out. */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return element;
}

/**
 * Does what `fill` does, but changes only what differs, so that a click, the focus and scrolling survive a poll.
 * Elements are matched by `data-key`, or else by position. One that stays keeps its old listeners.
 */
export function update(element, ...children) {
  const wanted = [...fill(element.cloneNode(), ...children).childNodes];
  const keyed = (nodes) => nodes.map((node, index) => [`${node.nodeName} ${node.dataset?.key ?? index}`, node]);
  const present = new Map(keyed([...element.childNodes]));
  const nodes = keyed(wanted).map(([key, node]) => (present.has(key) ? patched(present.get(key), node) : node));
  const staying = new Set(nodes);
  for (const node of present.values()) if (!staying.has(node)) node.remove();
  nodes.forEach((node, at) =>
    element.childNodes[at] !== node && element.insertBefore(node, element.childNodes[at] ?? null));
}

function patched(node, wanted) {
  if (node.isEqualNode(wanted)) return node;
  if (node.nodeType === Node.TEXT_NODE) return Object.assign(node, { data: wanted.data });
  for (const name of node.getAttributeNames()) if (!wanted.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of wanted.attributes) node.setAttribute(name, value);
  update(node, ...wanted.childNodes);
  return node;
}

export const reveal = (element) => element.scrollIntoView({ block: "nearest" });

/** Makes a change, and keeps a box that was scrolled to its end there. */
export function following(box, change) {
  const atEnd = box.scrollHeight - box.scrollTop - box.clientHeight < 24;
  change();
  if (atEnd) box.scrollTop = box.scrollHeight;
}

let ids = 0;
export const newId = () => `id-${++ids}`;

export const link = (...words) => `#/${words.map(encodeURIComponent).join("/")}`;

export function go(...words) {
  location.hash = link(...words);
}

/** Returns what the address says after its `?`. A page keeps its search and its filters there, for Back and reloads. */
export const query = () => new URLSearchParams(location.hash.split("?")[1]);

export function setQuery(values) {
  const words = String(new URLSearchParams(Object.entries(values).filter(([, value]) => value)));
  history.replaceState(history.state, "", (location.hash.split("?")[0] || "#/") + (words && `?${words}`));
}

export function labelled(label, control, hint) {
  control.id = newId();
  if (hint) control.setAttribute("aria-describedby", `${control.id}-hint`);
  return h("div.field", {},
    h("label", { for: control.id }, label),
    control,
    hint && h("p.hint", { id: `${control.id}-hint` }, hint));
}

export function heading(title, { beside, below, actions = [] } = {}) {
  return h("header.heading", {},
    h("div", {},
      h("div.row", {}, h("h1", { tabindex: -1 }, title), beside),
      below && h("p.muted", {}, below)),
    h("div.row", {}, actions));
}

export const panel = (title, ...children) => h("section.panel", { "aria-label": title }, h("h2", {}, title), children);

export const empty = (...words) => h("p.empty", {}, words);

export const badge = (state) => h("span.badge", { "data-state": state.toLowerCase() }, state.toLowerCase());

export const disclosure = (title, ...children) => h("details", {}, h("summary", {}, title), children);

export const terms = (entries) => entries.map(([term, value]) => [h("dt", {}, term), h("dd", {}, value)]);

/** In a narrow window each row is a block, whose cells carry their columns' names. A column may have none. */
export function table(columns, body) {
  for (const line of body.rows) for (const cell of line.cells) cell.dataset.column = columns[cell.cellIndex];
  const head = h("thead", {}, h("tr", {},
    columns.map((column) => h("th", { scope: "col" }, column || h("span.unseen", {}, "Action")))));
  return h("div.scroll", {}, h("table", {}, head, body));
}

export const row = (...cells) => h("tr", {}, cells.map((cell) => h("td", {}, cell)));

export function keyedRow(key, ...cells) {
  const line = row(...cells);
  line.dataset.key = key;
  return line;
}

export function moment(timestamp) {
  const words = new Date(timestamp).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
  return h("time", { datetime: timestamp }, words);
}

export function duration(seconds) {
  if (seconds >= 1) return `${Number(seconds).toFixed(2)} s`;
  return `${(seconds * 1000).toFixed(seconds < 0.01 ? 1 : 0)} ms`;
}

/** An error of the API or of a form, with each of its causes. */
export function fault({ message, problem = {} }, showCause = (cause) => cause) {
  const { causes, status, request_id: request } = problem;
  let title = status === 403 && "Not allowed";
  if (causes) title = causes.length === 1 ? "1 fault" : `${causes.length} faults`;
  return h("div.notice.bad", { "data-unreachable": problem.unreachable },
    title && h("strong", {}, title),
    causes ? h("ul", {}, causes.map((cause) => h("li", {}, showCause(cause)))) : h("p", {}, message),
    status >= 500 && request && h("p.hint", {}, `In the server's log: ${request}`));
}

/** Tells whether a click is the second of a double click. */
const isRepeat = (event) => event.detail > 1;

/** The place where a page reports what went wrong. */
export class Alerts {
  element = h("div.alerts", { role: "alert" });
  #busy = new WeakSet();

  #render;

  constructor(render = fault) {
    this.#render = render;
  }

  show(error) {
    if (error?.name === "AbortError") return;
    const shown = error && this.#render(error);
    if (!shown?.isEqualNode(this.element.firstChild)) fill(this.element, shown);
  }

  /** Runs `work` for a control, one run at a time. The control is not disabled, which would lose the focus. */
  async attempt(control, work) {
    if (this.#busy.has(control)) return;
    this.#busy.add(control);
    control.setAttribute("aria-disabled", "true");
    this.show(null);
    try {
      await work();
    } catch (error) {
      this.show(error);
      reveal(error.place ?? this.element);
    } finally {
      this.#busy.delete(control);
      control.removeAttribute("aria-disabled");
    }
  }

  button(selector, label, work) {
    const click = (event) => isRepeat(event) || this.attempt(button, work);
    const button = h(`button${selector}`, { type: "button", click }, label);
    return button;
  }

  /** A form whose submit button does `work`. Ctrl+Enter submits it from a text area too. */
  form(label, work, fields, otherButtons = []) {
    const button = h("button.primary", { click: (event) => isRepeat(event) && event.preventDefault() }, label);
    const form = h("form", {
      submit: (event) => {
        event.preventDefault();
        this.attempt(button, work);
      },
      keydown: (event) => {
        if (event.key === "Enter" && event.repeat) return event.preventDefault();
        if (event.key !== "Enter" || !(event.ctrlKey || event.metaKey)) return;
        event.preventDefault();
        form.requestSubmit();
      },
    }, fields, this.element, h("div.row", {}, button, otherButtons));
    return form;
  }
}

/** Shows a dialog whose buttons are `choices`, and gives the one that closed it. */
export function dialog(title, content, ...choices) {
  return new Promise((resolve) => {
    const close = () => {
      element.remove();
      resolve(element.returnValue);
    };
    const buttons = choices.map((choice, index) =>
      h(index ? "button.danger" : "button", { click: (event) => isRepeat(event) || element.close(choice) }, choice));
    const element = h("dialog", { "aria-label": title, close }, h("h2", {}, title), content, h("div.row", {}, buttons));
    document.body.append(element);
    element.showModal();
  });
}

/** Asks before something that cannot be undone. */
export async function confirmed(question, consequence, verb) {
  return (await dialog(question, h("p.muted", {}, consequence), "Keep it", verb)) === verb;
}
