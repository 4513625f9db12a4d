// The index, which lists every file: parsing it, and finding names in it.
import { compare, viewOf } from "../bytes.js";
import { DatasetError } from "../errors.js";
import { decodeUtf8, type Finder, Kind, type Match, nameOf, otherSpellings } from "./spellings.js";

/** A file's bytes are `size` bytes of the data from `offset`. */
export interface FileInfo {
  readonly name: string;
  readonly offset: number;
  readonly size: number;
}

// An entry is the file's size in 8 bytes, the name's length in 2, and then the name.
const NAME_LENGTH_AT = 8;
const ENTRY_HEADER_BYTES = 10;
const MAX_NAME_BYTES = 4096;
const EMPTY_OR_DOTS_COMPONENT = /(^|\/)\.{0,2}(\/|$)/;

/** The files whose stored names are not UTF-8, so that their `name` is only the printed spelling. */
const undecodable = new WeakSet<FileInfo>();

export function parseIndex(stored: Uint8Array, dataBytes: number): FileInfo[] {
  const files: FileInfo[] = [];
  const view = viewOf(stored);
  let previousName: Uint8Array = new Uint8Array();
  let offset = 0;
  let at = 0;
  while (at < stored.length) {
    const nameAt = at + ENTRY_HEADER_BYTES;
    if (nameAt > stored.length) throw invalid("ends in the middle of an entry");
    const entryEnd = nameAt + view.getUint16(at + NAME_LENGTH_AT, true);
    if (entryEnd > stored.length) throw invalid("ends in the middle of an entry");

    const size = Number(view.getBigUint64(at, true));
    const storedName = stored.subarray(nameAt, entryEnd);
    const name = checkedName(storedName);
    if (compare(previousName, storedName) >= 0) throw invalid("is not in ascending order");

    const file = Object.freeze({ name, offset, size });
    files.push(file);
    const mayBeEscaped = name.includes("\\");
    if (mayBeEscaped && decodeUtf8(storedName) === undefined) undecodable.add(file);
    previousName = storedName;
    offset += size;
    at = entryEnd;
  }
  if (offset !== dataBytes) throw invalid("does not add up to the data");
  return files;
}

function checkedName(stored: Uint8Array): string {
  const name = nameOf(stored);
  if (stored.length > MAX_NAME_BYTES || stored.includes(0) || EMPTY_OR_DOTS_COMPONENT.test(name)) {
    throw invalid("holds a name that is not a plain relative path");
  }
  return name;
}

function invalid(problem: string): DatasetError {
  return new DatasetError(`the dataset's index ${problem}`);
}

/** Builds a finder for the files, their folders, and the other spellings of their names. */
export function indexFinder(files: readonly FileInfo[]): Finder {
  const entries = new Map<string, Match>();
  const keyOf = (name: string, kind: number) => `${kind}${name}`;
  for (const file of files) {
    if (!undecodable.has(file)) entries.set(keyOf(file.name, Kind.file), file);
  }
  for (const file of files) {
    for (const folder of foldersAbove(file.name)) entries.set(keyOf(folder, Kind.folder), "folder");
    for (const { kind, text } of otherSpellings(file.name)) {
      const isOnlyName = kind === Kind.printed && undecodable.has(file);
      if (text === file.name && !isOnlyName) continue;
      const isTaken = entries.has(keyOf(text, kind)) || entries.has(keyOf(text, Kind.file));
      entries.set(keyOf(text, kind), isTaken ? "several" : file);
    }
  }
  return (name, kind) => entries.get(keyOf(name, kind));
}

/** Returns "", "a" and "a/b" for "a/b/c". */
function foldersAbove(name: string): string[] {
  const folders = [""];
  for (let slash = name.indexOf("/"); slash >= 0; slash = name.indexOf("/", slash + 1)) {
    folders.push(name.slice(0, slash));
  }
  return folders;
}
