// The way in: a password is traded for a token, or a token is pasted.

import { call } from "./api.js";
import { toBase64 } from "./bytes.js";
import { Alerts, h, labelled } from "./dom.js";
import { session } from "./session.js";

const TOKEN_SECONDS = 8 * 3600;

/** `enter` gets the token. `reason` says why the user is here again. */
export function signInPage(enter, reason) {
  return h("div.panel.signin", {},
    h("h1", { tabindex: -1 }, "Sign in"),
    reason ? h("p.notice", { role: "status" }, reason) : h("p.muted", {}, "Use an account of this server."),
    passwordForm(enter),
    h("details", {}, h("summary", {}, "Use a token instead"), tokenForm(enter)));
}

function passwordForm(enter) {
  const value = session.account?.name;
  const name = h("input", { autocomplete: "username", autocapitalize: "none", required: true, value });
  const password = h("input", { type: "password", autocomplete: "current-password", required: true });
  const signIn = async () => {
    const account = name.value.trim();
    const authorization = `Basic ${toBase64(new TextEncoder().encode(`${account}:${password.value}`))}`;
    password.value = "";
    const { token } = await call("POST", "/aifu/v1/token", { authorization, body: { ttl: TOKEN_SECONDS } });
    await enter(token);
  };
  return new Alerts().form("Sign in", signIn, [labelled("Name", name), labelled("Password", password)]);
}

function tokenForm(enter) {
  const pasted = h("input", { type: "password", autocomplete: "off", required: true });
  const signIn = async () => {
    const token = pasted.value.trim().replace(/^Bearer\s+/i, "").replace(/\s/g, "");
    if (!/^[!-~]+$/.test(token)) throw new Error("That is not a token. Paste it exactly as it was printed.");
    await enter(token);
  };
  const hint = ["From ", h("code", {}, "aifu token NAME"), " or your identity provider, or an API key."];
  return new Alerts().form("Use this token", signIn, labelled("Token", pasted, hint));
}
