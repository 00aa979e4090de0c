// The account's instances, whichever client started them.

import { get, listControllers, poll } from "./api.js";
import { Alerts, badge, empty, fill, h, heading, link, moment, query, row, setQuery, table } from "./dom.js";
import { session } from "./session.js";

const AT_ONCE = 3;
const PAGE = 100;

export async function instancesPage(signal) {
  const alerts = new Alerts();
  const list = h("div.panel");

  function draw(instances, shown = Number(query().get("shown")) || PAGE) {
    if (!instances.length) {
      const choose = h("a", { href: link("workflows") }, "Choose a workflow");
      return fill(list, empty("There are no instances. ", choose, " to start one."));
    }
    const more = () => {
      setQuery({ shown: shown + PAGE });
      draw(instances);
    };
    const columns = ["Workflow", "State", "Since", "Inputs waiting", "Outputs waiting", "Instance"];
    return fill(list,
      table(columns, h("tbody", {}, instances.slice(0, shown).map(line))),
      instances.length > shown && h("button", { click: more }, "Show more"));
  }

  // Asking a controller keeps it from expiring, so they are asked again only when their list changes.
  let seen = null;
  async function refresh(always = true) {
    const controllers = await listControllers(signal);
    if (always || JSON.stringify(controllers) !== seen) draw(await allInstances(controllers, signal));
    seen = JSON.stringify(controllers);
  }

  await refresh();
  poll(() => refresh(false), alerts, signal);
  const below = "All that this account runs, from any client. Opening one takes none of its outputs.";
  return [heading("Instances", { below, actions: alerts.button("", "Refresh", refresh) }), alerts.element, list];
}

async function allInstances(all, signal) {
  const controllers = all.filter((each) => each.instances || each.id === session.controller);
  const found = [];
  const lane = async () => {
    while (controllers.length) {
      try {
        found.push(...(await get(`${controllers.pop().path}/AIW`, signal)).instances);
      } catch (error) {
        if (error.problem?.status !== 404) throw error; // its client has just deleted it
      }
    }
  };
  await Promise.all(Array.from({ length: AT_ONCE }, lane));
  const stopped = (instance) => instance.state === "STOPPED";
  return found.sort((one, other) => stopped(one) - stopped(other) || other.change.localeCompare(one.change));
}

function line({ controller, id, name, state, change, queues, blocked_by: blocking }) {
  const waiting = (depths) => (depths ? String(Object.values(depths).reduce((sum, depth) => sum + depth, 0)) : "–");
  return row(
    h("a", { href: link("instances", controller, id) }, name),
    h("span.row", {}, badge(state), blocking && badge("held back")),
    moment(change),
    waiting(queues?.inputs),
    waiting(queues?.outputs),
    h("code", {}, id.slice(0, 8)));
}
