// Bytes to and from base64 and text, and what kind of file they are.

import { isRecord } from "./json.js";

export function toBase64(bytes) {
  let letters = "";
  for (let start = 0; start < bytes.length; start += 0x8000) {
    letters += String.fromCharCode(...bytes.subarray(start, start + 0x8000));
  }
  return btoa(letters);
}

/** Null if it is not base64. */
export function fromBase64(text) {
  try {
    const letters = atob(text);
    return new Uint8Array(letters.length).map((_, index) => letters.charCodeAt(index));
  } catch {
    return null;
  }
}

/** Returns a file's bytes, or only the first `count`. */
export async function bytesOf(file, count) {
  try {
    return new Uint8Array(await file.slice(0, count).arrayBuffer());
  } catch {
    throw new Error(`${file.name} cannot be read, or has changed since it was chosen. Choose it again.`);
  }
}

/** Returns a value with each file in it replaced by its bytes in base64. */
export async function inBase64(value) {
  if (value instanceof File) return toBase64(await bytesOf(value));
  if (Array.isArray(value)) return Promise.all(value.map(inBase64));
  if (!isRecord(value)) return value;
  return Object.fromEntries(await inBase64(Object.entries(value)));
}

/** As editors save it: UTF-8 or UTF-16, with or without a byte order mark. */
export async function textOf(file) {
  const bytes = await bytesOf(file);
  let encoding = "utf-8";
  if (bytes[0] === 0xff || bytes[1] === 0) encoding = "utf-16le";
  if (bytes[0] === 0xfe || bytes[0] === 0) encoding = "utf-16be";
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    throw new Error(`${file.name} is not text in UTF-8 or UTF-16. Save it as UTF-8.`);
  }
}

const SIGNATURES = [
  [/^RIFF....WAVE/s, "audio/wav"],
  [/^OggS/, "audio/ogg"],
  [/^fLaC/, "audio/flac"],
  [/^ID3[\x02-\x04]/, "audio/mpeg"],
  [/^\x89PNG/, "image/png"],
  [/^\xff\xd8\xff/, "image/jpeg"],
  [/^GIF8[79]a/, "image/gif"],
  [/^RIFF....WEBP/s, "image/webp"],
];

/** The media type that the first bytes show, if any. */
export function sniff(bytes) {
  const start = String.fromCharCode(...bytes.subarray(0, 12));
  return SIGNATURES.find(([signature]) => signature.test(start))?.[1];
}

export function size(count) {
  if (count < 1000) return count === 1 ? "1 byte" : `${count} bytes`;
  return count < 1e6 ? `${(count / 1e3).toFixed(1)} kB` : `${(count / 1e6).toFixed(1)} MB`;
}
