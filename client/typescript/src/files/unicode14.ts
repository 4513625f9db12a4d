// Normalisation and printability as in Unicode 14, whichever later version the engine has.
// Unicode never changes the normal forms of text whose characters are all assigned. So the engine's
// own `normalize` serves, provided that it sees no character that was added after version 14.
import { INVISIBLE, UNASSIGNED } from "./unicode14-tables.js";

/** Turns a table of code points into the inside of a regular expression's character class. */
const ranges = (table: string) => table.replace(/[0-9a-f]+/g, "\\u{$&}").replace(/\s/g, "");

const UNPRINTABLE_CHARACTER = new RegExp(`[${ranges(INVISIBLE + UNASSIGNED)}]`, "gu");
const UNASSIGNED_CHARACTER = new RegExp(`([${ranges(UNASSIGNED)}])`, "u");
const PLAIN = /^[ -~]*$/;

/** Replaces each unprintable character by what `replacement` makes of it. */
export function replaceUnprintable(text: string, replacement: (found: string) => string): string {
  if (PLAIN.test(text)) return text;
  return text.replace(UNPRINTABLE_CHARACTER, replacement);
}

/** Normalises text. An unassigned character stays, and nothing moves or combines across it. */
export function normalize(form: "NFC" | "NFD", text: string): string {
  if (PLAIN.test(text)) return text;
  if (!UNASSIGNED_CHARACTER.test(text)) return text.normalize(form);
  // Runs of assigned characters come at the even places, and what parts them at the odd ones.
  const parts = text.split(UNASSIGNED_CHARACTER);
  return parts.map((part, place) => (place % 2 ? part : part.normalize(form))).join("");
}
