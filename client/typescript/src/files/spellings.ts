// The spellings under which a name is found: as stored, composed (NFC), and as `pcbr ls` prints it.
import { hex, unhex, utf8 } from "../bytes.js";
import type { FileInfo } from "./listing.js";
import { normalize, replaceUnprintable } from "./unicode14.js";

/** What an entry says of its name. The numbers are those in a name page. */
export const Kind = { file: 1, folder: 2, composed: 3, printed: 4 } as const;
/** What a name leads to. "several" means that it is a spelling of more than one file's name. */
export type Match = FileInfo | "folder" | "several" | undefined;
/** Looks up the entry of one kind for a name, in the index or in name pages. */
export type Finder = (name: string, kind: number) => Match;

interface Spelling {
  kind: number;
  text: string;
}

const STRICT_UTF8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/** Returns the text, or undefined if the bytes are not UTF-8. */
export function decodeUtf8(bytes: Uint8Array): string | undefined {
  try {
    return STRICT_UTF8.decode(bytes);
  } catch {
    return undefined;
  }
}

/** Returns a stored name as a string. One that is not UTF-8 is known by its printed form. */
export function nameOf(bytes: Uint8Array): string {
  const text = decodeUtf8(bytes);
  if (text !== undefined) return text;
  let name = "";
  let at = 0;
  while (at < bytes.length) {
    const character = firstCharacter(bytes.subarray(at));
    if (character === undefined) {
      name += escaped(bytes.subarray(at, at + 1));
      at += 1;
    } else {
      name += printed(character);
      at += utf8(character).length;
    }
  }
  return name;
}

function firstCharacter(bytes: Uint8Array): string | undefined {
  for (let length = 1; length <= 4; length++) {
    const character = decodeUtf8(bytes.subarray(0, length));
    if (character !== undefined) return character;
  }
  return undefined;
}

/** Writes each byte as `\xNN`. */
function escaped(bytes: Uint8Array): string {
  return hex(bytes).replace(/../g, "\\x$&");
}

/** Returns the name as `pcbr ls` shows it. */
function printed(name: string): string {
  return replaceUnprintable(name, (character) => escaped(utf8(character)));
}

/** Undoes `printed`, except for bytes that are not UTF-8. */
function unescaped(name: string): string {
  return name.replace(/(\\x[0-9a-f]{2})+/g, (escapes) => {
    const text = nameOf(unhex(escapes.replaceAll("\\x", "")));
    return printed(text) === escapes ? text : escapes;
  });
}

export function otherSpellings(name: string): Spelling[] {
  return [
    { kind: Kind.composed, text: normalize("NFC", name) },
    { kind: Kind.printed, text: printed(name) },
  ];
}

/** Removes a leading `./` or `/`. */
export function relative(typed: string): string {
  return typed.replace(/^(\.\/)?\/?/, "");
}

/** Returns a string that is the same for all spellings that would find one file. */
export function canonical(typed: string): string {
  return printed(normalize("NFC", unescaped(relative(typed))));
}

/** Returns the names to look up. There are always three, equal or not, since servers count them. */
export function candidates(typed: string): string[] {
  const name = withoutFinalSlash(typed);
  return [name, ...otherSpellings(name).map((spelling) => spelling.text)];
}

/** Returns the best match for a typed name. It makes every look-up, even after one has matched. */
export function resolve(typed: string, find: Finder): Match {
  const name = withoutFinalSlash(typed);
  const asFile = find(name, Kind.file);
  const asFolder = find(name, Kind.folder);
  const matches = [asFile, asFolder];
  for (const { kind, text } of otherSpellings(name)) {
    matches.push(find(text, kind), find(text, Kind.file));
  }
  if (typed.endsWith("/")) return asFolder;
  return matches.find((match) => match !== undefined);
}

function withoutFinalSlash(typed: string): string {
  return typed.replace(/\/$/, "");
}
