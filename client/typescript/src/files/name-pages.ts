// Finding a name in the name table: a hash table that servers derive, made of equal name pages.
// A name's key is its SHA-256.
import { DIGEST_BYTES, equal, mix, scaled, unhex, viewOf } from "../bytes.js";
import { NAME_ENTRY_BYTES } from "../summary.js";
import { type Finder, Kind, type Match } from "./spellings.js";
import { normalize } from "./unicode14.js";

// Where an entry's fields lie, after its key.
const OFFSET_AT = 32;
const SIZE_AT = 40;
const KIND_AT = 48;
const FORM_AT = 49;

/** The file's own name is the decomposed form (NFD) of this spelling. */
const FORM_DECOMPOSED = 1;
/** More than one file has this spelling. */
const FORM_SEVERAL = 2;

/** Returns the number of the name page that would hold a key. */
export function namePageOf(key: Uint8Array, datasetId: string, pageCount: number): number {
  let state = viewOf(unhex(datasetId)).getBigUint64(0, true);
  for (let at = 0; at < key.length; at += 8) {
    state = mix(state ^ viewOf(key).getBigUint64(at, true));
  }
  return scaled(state, pageCount);
}

/** Builds a finder for these names alone, given the key and the name page of each. */
export function namePageFinder(names: string[], keys: Uint8Array[], pages: Uint8Array[]): Finder {
  return (name, kind) => {
    const key = keys[names.indexOf(name)]!;
    const page = pages[names.indexOf(name)]!;
    let match: Match;
    // The search goes on after a match, so that its time does not show whether there was one.
    for (let at = 0; at < page.length; at += NAME_ENTRY_BYTES) {
      const hasKey = equal(page.subarray(at, at + DIGEST_BYTES), key);
      if (hasKey && page[at + KIND_AT] === kind) {
        match = parseEntry(page.subarray(at, at + NAME_ENTRY_BYTES), name);
      }
    }
    return match;
  };
}

function parseEntry(entry: Uint8Array, name: string): Match {
  const kind = entry[KIND_AT];
  const form = entry[FORM_AT];
  if (form === FORM_SEVERAL) return "several";
  if (kind === Kind.folder) return "folder";
  const isStoredDecomposed = kind === Kind.composed && form === FORM_DECOMPOSED;
  const view = viewOf(entry);
  return {
    name: isStoredDecomposed ? normalize("NFD", name) : name,
    offset: Number(view.getBigUint64(OFFSET_AT, true)),
    size: Number(view.getBigUint64(SIZE_AT, true)),
  };
}
