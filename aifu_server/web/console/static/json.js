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

export const isRecord = (value) => Boolean(value) && Object.getPrototypeOf(value) === Object.prototype;

export const isNumber = (value) => typeof value === "number" || value instanceof Exact;

/** Returns a number in a form that compares without rounding. */
export const exactly = (number) =>
  (Math.abs(number) >= 2 ** 53 && /^-?\d+$/.test(number) ? BigInt(String(number)) : Number(number));

/** A list of numbers stays on one line. */
export function pretty(value) {
  const flat = Array.isArray(value) && value.every(isNumber);
  return flat ? `[${value.join(", ")}]` : JSON.stringify(value, null, 2);
}
