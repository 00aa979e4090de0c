// MPAI's text, speech and selector objects, in their shortest forms.

import { fromBase64 } from "./bytes.js";

export const takesText = (port) => /^OSD-(BTO|TXO)-/i.test(port.type);
export const takesSpeech = (port) => /^OSD-(BSO|SPO)-/i.test(port.type);

const version = (port) => port.type.split(" ")[0].split("-").at(-1);

export const textObject = (port, text) => ({ Header: `OSD-BTO-${version(port)}`, BasicTextData: [{ Data: text }] });

export function speechObject(port, wav) {
  return { Header: `OSD-BSO-${version(port)}`, BasicSpeechObjectData: [{ Data: wav }] };
}

/** A value to start from, where the port's schema says no more than "an object". */
export function example(port) {
  if (takesText(port)) return textObject(port, "");
  if (takesSpeech(port)) return speechObject(port, "");
  if (!/^OSD-SEL-/i.test(port.type)) return null;
  if (/media/i.test(port.name)) return { InputMedia: "Text" };
  return { Language: { InputLanguage: "en", OutputLanguage: "de" } };
}

function data(entries) {
  return Array.isArray(entries) ? entries.map((entry) => entry?.Data).filter((each) => typeof each === "string") : [];
}

export const textsIn = (value) => data(value?.BasicTextData);
export const soundsIn = (value) => data(value?.BasicSpeechObjectData).map(fromBase64).filter(Boolean);
