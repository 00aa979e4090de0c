// Writes what a form holds as a curl command or a Python program. The token is left to the environment.

import { path, url } from "./api.js";
import { inBase64 } from "./bytes.js";
import { dialog, h } from "./dom.js";
import { filesOf, quoted } from "./exchange.js";
import { isRecord } from "./json.js";
import { isBytes, partOf, resolved } from "./schema.js";

const CA = location.protocol === "https:" && "certs/ca.pem";

/** JSON's escapes also keep control characters, which a terminal would act on, out of the text. */
const json = (value) => JSON.stringify(value).replace(/[\x7f-\x9f\u2028-\u202e]/g, (letter) =>
  `\\u${letter.charCodeAt(0).toString(16).padStart(4, "0")}`);
const forShell = (word) => `'${word.replaceAll("'", "'\\''")}'`;

async function curl({ name, inputs: ports }, values) {
  const given = ports.filter((port) => Object.hasOwn(values, port.name));
  const encoded = async (value) => json(await inBase64(value));
  const parts = async (port) =>
    filesOf(port, values[port.name])?.map((file) =>
      `${port.name}=@${quoted(`./${file.name}`)};type=application/octet-stream`)
    ?? `${port.name}=${quoted(await encoded(values[port.name]))};type=application/json`;
  const body = given.some((port) => filesOf(port, values[port.name]))
    ? (await Promise.all(given.map(parts))).flat().map((part) => `-F ${forShell(part)}`)
    : [`--json ${forShell(await encoded({ inputs: values }))}`];
  return [
    `curl -sS --fail-with-body ${forShell(url(path`/aifu/v1/run/${name}`).href)}`,
    `${CA ? `--cacert ${CA} ` : ""}-H "Authorization: Bearer $AIFU_TOKEN"`,
    ...body,
  ].join(" \\\n  ");
}

function literal(value, schema) {
  const inner = (each, key) => literal(each, partOf(schema, key));
  const member = ([key, each]) => `${json(key)}: ${inner(each, key)}`;
  if (value instanceof File) return `Path(${json(value.name)})`;
  if (typeof value === "string" && isBytes(schema)) return `b64decode(${json(value)})`;
  if (Array.isArray(value)) return `[${value.map(inner).join(", ")}]`;
  if (isRecord(value)) return `{${Object.entries(value).map(member).join(", ")}}`;
  if (typeof value === "boolean") return value ? "True" : "False";
  return value === null ? "None" : json(value);
}

async function python({ name, inputs: ports }, values) {
  const imports = new Set(["import os"]);
  const lines = [];
  for (const port of ports.filter((each) => Object.hasOwn(values, each.name))) {
    const value = values[port.name];
    const inJson = /^(json|[A-Z]{3}-)/.test(port.type); // where bytes are base64 for the SDK too
    let written = inJson ? literal(await inBase64(value), {}) : literal(value, resolved(port.schema));
    if (written.includes("b64decode(")) imports.add("from base64 import b64decode");
    if (written.includes("Path(")) imports.add("from pathlib import Path");
    if (port.type === "tensor" && value instanceof File) {
      imports.add("import numpy");
      written = `numpy.load(${written})`;
    }
    lines.push(`    ${json(port.name)}: ${written},`);
  }
  const server = json(url("/").href.slice(0, -1));
  return [
    ...imports,
    "",
    "from aifu_server.client import Client",
    "",
    `client = Client(${server}, token=os.environ["AIFU_TOKEN"]${CA ? `, ca="${CA}"` : ""})`,
    "inputs = {",
    ...lines,
    "}",
    `print(client.run(${json(name)}, inputs))`,
  ].join("\n");
}

export function copyButtons(workflow, inputs, alerts) {
  return Object.entries({ curl, Python: python }).map(([language, write]) =>
    alerts.button(".quiet", `Copy as ${language}`, async () => {
      const text = await write(workflow, inputs.read());
      const copied = await navigator.clipboard?.writeText(text).then(() => true, () => false);
      const advice =
        ["Set AIFU_TOKEN, and run it where any files are.", CA && `Leave out ${CA} if the certificate is a real one.`];
      const content = [h("pre.value", { tabindex: 0 }, text), h("p.hint", {}, advice.filter(Boolean).join(" "))];
      await dialog(copied ? `Copied as ${language}` : `Copy this ${language} code`, content, "Close");
    }));
}
