// The whole index, and the spellings under which a name is found.
import { compare, hex, unhex, utf8, viewOf } from "../bytes.js";
import { DatasetError } from "../errors.js";
import { normalize, replaceUnprintable } from "./unicode14.js";

/** A file's bytes are `size` bytes of the data from `offset`. */
export interface FileInfo {
  readonly name: string;
  readonly offset: number;
  readonly size: number;
}

export const Kind = { file: 1, folder: 2, composed: 3, printed: 4 } as const;
export type Match = FileInfo | "folder" | "several" | undefined;
export type Finder = (name: string, kind: number) => Match;

/** Files whose names are not UTF-8, and so only a spelling. */
const undecodable = new WeakSet<FileInfo>();
const strict = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
const escaped = (bytes: Uint8Array) => hex(bytes).replace(/../g, "\\x$&");

function decoded(bytes: Uint8Array): string | undefined {
  try {
    return strict.decode(bytes);
  } catch {
    return undefined;
  }
}

/** As `pcbr ls` shows it. */
export const printed = (name: string): string =>
  replaceUnprintable(name, (character) => escaped(utf8(character)));

/** A string cannot hold bytes that are not UTF-8, so such a name is known by its printed form. */
function nameOf(bytes: Uint8Array): string {
  let name = decoded(bytes);
  if (name !== undefined) return name;
  name = "";
  for (let at = 0; at < bytes.length; ) {
    const length = [1, 2, 3, 4].find((n) => decoded(bytes.subarray(at, at + n)) !== undefined);
    const part = bytes.subarray(at, at + (length ?? 1));
    name += length ? printed(decoded(part)!) : escaped(part);
    at += part.length;
  }
  return name;
}

export function parseIndex(stored: Uint8Array, dataBytes: number): FileInfo[] {
  const invalid = (problem: string) => new DatasetError(`the dataset's index ${problem}`);
  const files: FileInfo[] = [];
  const view = viewOf(stored);
  let [offset, previous]: [number, Uint8Array] = [0, new Uint8Array()];
  for (let at = 0; at < stored.length; ) {
    const end = at + 10 + (at + 10 <= stored.length ? view.getUint16(at + 8, true) : 0);
    if (end > stored.length) throw invalid("ends in the middle of an entry");
    const [size, bytes] = [Number(view.getBigUint64(at, true)), stored.subarray(at + 10, end)];
    const name = nameOf(bytes);
    if (bytes.length > 4096 || bytes.includes(0) || /(^|\/)\.{0,2}(\/|$)/.test(name)) {
      throw invalid("holds a name that is not a plain relative path");
    }
    if (compare(previous, bytes) >= 0) throw invalid("is not in ascending order");
    files.push(Object.freeze({ name, offset, size }));
    if (name.includes("\\") && decoded(bytes) === undefined) undecodable.add(files.at(-1)!);
    [offset, previous, at] = [offset + size, bytes, end];
  }
  if (offset !== dataBytes) throw invalid("does not add up to the data");
  return files;
}

export function inIndex(files: readonly FileInfo[]): Finder {
  const exact = files.filter((file) => !undecodable.has(file));
  const table = new Map<string, Match>(exact.map((file) => [`${Kind.file}${file.name}`, file]));
  for (const file of files) {
    const { name } = file;
    for (let end = name.length; end > 0; ) {
      end = Math.max(0, name.lastIndexOf("/", end - 1));
      table.set(`${Kind.folder}${name.slice(0, end)}`, "folder");
    }
    for (const [kind, spelt] of spellings(name)) {
      const taken = table.has(`${kind}${spelt}`) || table.has(`${Kind.file}${spelt}`);
      const differs = spelt !== name || (kind === Kind.printed && undecodable.has(file));
      if (differs) table.set(`${kind}${spelt}`, taken ? "several" : file);
    }
  }
  return (name, kind) => table.get(`${kind}${name}`);
}

const spellings = (name: string): [number, string][] => [
  [Kind.composed, normalize("NFC", name)],
  [Kind.printed, printed(name)],
];

export const relative = (typed: string): string => typed.replace(/^(\.\/)?\/?/, "");

/** Undoes `printed`, but for bytes that are not UTF-8. */
function unescaped(name: string): string {
  return name.replace(/(\\x[0-9a-f]{2})+/g, (run) => {
    const text = nameOf(unhex(run.replaceAll("\\x", "")));
    return printed(text) === run ? text : run;
  });
}

/** The same for all spellings that would find one file. */
export const canonical = (typed: string): string =>
  printed(normalize("NFC", unescaped(relative(typed))));

/** The names to look up: always three, equal or not. */
export function candidates(typed: string): string[] {
  const name = typed.replace(/\/$/, "");
  return [name, ...spellings(name).map(([, spelt]) => spelt)];
}

export function resolve(typed: string, find: Finder): Match {
  const name = candidates(typed)[0]!;
  const matches = [find(name, Kind.file), find(name, Kind.folder)];
  for (const [kind, spelt] of spellings(name))
    matches.push(find(spelt, kind), find(spelt, Kind.file));
  return typed.endsWith("/") ? matches[1] : matches.find((match) => match);
}
