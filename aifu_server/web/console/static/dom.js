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

/** For what is polled: leaves an unchanged element alone, and keeps the focus on the same link in a changed one. */
export function update(element, ...children) {
  const wanted = fill(element.cloneNode(), ...children);
  if (wanted.isEqualNode(element)) return;
  const focused = element.querySelector("a:focus")?.href;
  fill(element, ...wanted.childNodes);
  [...element.querySelectorAll("a")].find((each) => each.href === focused)?.focus({ preventScroll: true });
}

let ids = 0;
export const newId = () => `id-${++ids}`;

export const link = (...words) => `#/${words.map(encodeURIComponent).join("/")}`;

export function go(...words) {
  location.hash = link(...words);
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

export function table(columns, body) {
  const head = h("thead", {}, h("tr", {}, columns.map((column) => h("th", { scope: "col" }, column))));
  return h("div.scroll", {}, h("table", {}, head, body));
}

export const row = (...cells) => h("tr", {}, cells.map((cell) => h("td", {}, cell)));

export function moment(timestamp) {
  const words = new Date(timestamp).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
  return h("time", { datetime: timestamp }, words);
}

export function duration(seconds) {
  if (seconds >= 1) return `${Number(seconds).toFixed(2)} s`;
  return `${(seconds * 1000).toFixed(seconds < 0.01 ? 1 : 0)} ms`;
}

/** An error of the API or of a form, with each of its causes. */
export function fault({ message, problem = {} }) {
  const { causes, status, request_id: request } = problem;
  let title = status === 403 && "Not allowed";
  if (causes) title = causes.length === 1 ? "1 fault" : `${causes.length} faults`;
  return h("div.notice.bad", {},
    title && h("strong", {}, title),
    causes ? h("ul", {}, causes.map((cause) => h("li", {}, cause))) : h("p", {}, message),
    status >= 500 && request && h("p.hint", {}, `In the server's log: ${request}`));
}

/** The place where a page reports what went wrong. */
export class Alerts {
  element = h("div.alerts", { role: "alert" });
  #busy = new WeakSet();

  show(error) {
    if (error?.name !== "AbortError") update(this.element, error && fault(error));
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
    } finally {
      this.#busy.delete(control);
      control.removeAttribute("aria-disabled");
    }
  }

  button(selector, label, work) {
    const button = h(`button${selector}`, { type: "button", click: () => this.attempt(button, work) }, label);
    return button;
  }

  /** A form whose submit button does `work`. Ctrl+Enter submits it from a text area too. */
  form(label, work, fields, otherButtons = []) {
    const button = h("button.primary", {}, label);
    const form = h("form", {
      submit: (event) => {
        event.preventDefault();
        this.attempt(button, work);
      },
      keydown: (event) => {
        if (event.key !== "Enter" || !(event.ctrlKey || event.metaKey)) return;
        event.preventDefault();
        form.requestSubmit();
      },
    }, fields, this.element, h("div.row", {}, button, otherButtons));
    return form;
  }
}

/** Asks before something that cannot be undone. */
export function confirmed(question, consequence, verb) {
  return new Promise((resolve) => {
    const close = () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    };
    const dialog = h("dialog", { "aria-label": question, close },
      h("h2", {}, question),
      h("p.muted", {}, consequence),
      h("div.row", {},
        h("button", { click: () => dialog.close() }, "Keep it"),
        h("button.danger", { click: () => dialog.close("yes") }, verb)));
    document.body.append(dialog);
    dialog.showModal();
  });
}
