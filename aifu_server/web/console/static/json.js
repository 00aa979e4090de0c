// JSON whose numbers keep their digits. JavaScript's own would round a 64-bit integer.

export class Exact {
  constructor(source) {
    this.source = source;
  }

  toJSON() {
    return JSON.rawJSON(this.source);
  }

  toString() {
    return this.source;
  }

  valueOf() {
    return Number(this.source);
  }
}

export function parse(text) {
  return JSON.parse(text, (_, value, { source }) =>
    typeof value === "number" && String(value) !== source ? new Exact(source) : value);
}

/** A list of numbers stays on one line. */
export function pretty(value) {
  const flat = Array.isArray(value) && value.every((item) => typeof item === "number" || item instanceof Exact);
  return flat ? `[${value.join(", ")}]` : JSON.stringify(value, null, 2);
}

/** A value of the shape that a JSON Schema asks for, to be filled in. */
export function skeleton(schema, root = schema, inside = []) {
  if (!schema || typeof schema !== "object" || inside.includes(schema) || inside.length > 8) return null;
  const of = (part) => skeleton(part, root, [...inside, schema]);
  if ("default" in schema) return schema.default;
  if ("const" in schema) return schema.const;
  if (schema.examples?.length) return schema.examples[0];
  if (schema.enum?.length) return schema.enum[0];
  if (typeof schema.$ref === "string") return of(schema.$ref.split("/").slice(1).reduce((at, key) => at?.[key], root));
  const choices = schema.anyOf ?? schema.oneOf ?? schema.allOf;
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
