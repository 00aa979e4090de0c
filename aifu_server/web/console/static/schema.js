// Reads the JSON Schemas of ports.

import { Exact, exactly } from "./json.js";

const DEEPEST = 5;

const target = ({ $ref }, root) => $ref.split("/").slice(1).reduce((at, key) => at?.[key], root);

/** Returns a schema with its references followed, a few levels deep, and with "or null" turned into `nullable`. */
export function resolved(schema, root = schema, depth = 0) {
  if (!schema || typeof schema !== "object" || depth > DEEPEST) return {};
  const inner = (part) => resolved(part, root, depth + 1);
  const { $ref, anyOf, oneOf, allOf, properties, additionalProperties: rest, items, prefixItems, ...own } = schema;
  if (typeof $ref === "string") return { ...inner(target(schema, root)), ...own };
  const choices = Array.isArray(anyOf) ? anyOf.filter((choice) => choice?.type !== "null") : [];
  if (choices.length === 1) return { ...resolved(choices[0], root, depth), ...own, nullable: anyOf.length > 1 };
  const members = properties
    && Object.fromEntries(Object.entries(properties).map(([name, part]) => [name, inner(part)]));
  const all = (parts) => (Array.isArray(parts) ? parts.map(inner) : undefined);
  return {
    ...own,
    anyOf: all(anyOf ?? oneOf),
    allOf: all(allOf),
    properties: members,
    additionalProperties: rest && inner(rest),
    prefixItems: all(prefixItems),
    items: items && inner(items),
  };
}

/** Returns the resolved schema of a record's member, or of a list's item if `key` is a number. */
export function partOf({ properties = {}, additionalProperties, prefixItems, items }, key) {
  if (typeof key === "number") return prefixItems?.[key] || items || {};
  return Object.hasOwn(properties, key) ? properties[key] : additionalProperties || {};
}

export const isBytes = (schema) => schema.contentEncoding === "base64" || schema.format === "base64";

export const isTensor = ({ type }) => Array.isArray(type) && type.includes("array") && type.includes("number");

/** Tells whether `test` holds for a resolved schema or for any part of it. */
export function holds(schema, test) {
  const { properties = {}, additionalProperties, prefixItems = [], items } = schema;
  const parts = [...Object.values(properties), additionalProperties, ...prefixItems, items];
  return test(schema) || parts.some((part) => part && holds(part, test));
}

const BOUNDS = {
  minimum: ["at least", (value, bound) => value >= bound],
  exclusiveMinimum: ["more than", (value, bound) => value > bound],
  maximum: ["at most", (value, bound) => value <= bound],
  exclusiveMaximum: ["less than", (value, bound) => value < bound],
};

/** Returns a number's bounds, each as its `words` and a function that tells whether it `allows` a value. */
export function boundsOf(schema) {
  return Object.entries(BOUNDS).filter(([key]) => key in schema).map(([key, [words, compare]]) => ({
    words: `${words} ${schema[key]}`,
    allows: (value) => compare(exactly(value), exactly(schema[key])),
    ofTheType: schema[key] instanceof Exact && Math.abs(schema[key]) >= 2 ** 62,
  }));
}

/** A value of the shape that a resolved schema asks for, to be filled in. */
export function skeleton(schema, depth = 0) {
  if (!schema || typeof schema !== "object" || depth > 8) return null;
  const of = (part) => skeleton(part, depth + 1);
  if ("default" in schema && (depth || schema.default !== null)) return schema.default;
  if ("const" in schema) return schema.const;
  if (schema.examples?.length) return schema.examples[0];
  if (schema.enum?.length) return schema.enum[0];
  if (isTensor(schema)) return [0];
  const choices = schema.anyOf ?? schema.allOf;
  if (Array.isArray(choices)) return of(choices.find((choice) => choice?.type !== "null"));
  switch ([schema.type].flat()[0]) {
    case "string":
      return "";
    case "boolean":
      return false;
    case "null":
      return null;
    case "integer":
    case "number":
      if (schema.exclusiveMinimum >= 0) return schema.exclusiveMinimum + 1;
      return schema.minimum > 0 ? schema.minimum : 0;
    case "array": {
      if (Array.isArray(schema.prefixItems)) return schema.prefixItems.map(of);
      const item = of(schema.items);
      const most = typeof item === "object" ? 4 : 64; // nested lengths multiply
      return item === null ? [] : Array(Math.min(Math.max(schema.minItems | 0, 1), most)).fill(item);
    }
    default: {
      const members = Object.entries(schema.properties ?? {}).slice(0, schema.maxProperties);
      return Object.fromEntries(members.map(([name, member]) => [name, of(member)]));
    }
  }
}
