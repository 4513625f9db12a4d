// The summary lets a client check data and find names without the whole tables. It holds the tops
// of two trees of proof pages, and the sizes of the files. docs/protocol.md has its format.
import { DIGEST_BYTES, hex, viewOf } from "./bytes.js";
import type { Manifest } from "./manifest.js";
import { type Block, extentOf, type Shape } from "./schemes/blocks.js";

export const NAME_ENTRY_BYTES = 50;
/** The number by which a query names the array of name pages. */
const NAME_PAGES_ARRAY = 16;
const MAX_NAME_PAGES = 2 ** 24;
export const MAX_ENTRIES_PER_NAME_PAGE = 1024;
export const DIGESTS_PER_PROOF_PAGE = 32;
export const MAX_TOP_DIGESTS = 64;

// Where the summary's fields lie, after the dataset id.
const LARGEST_FILE_AT = 32;
const NAME_PAGES_AT = 40;
const ENTRIES_PER_PAGE_AT = 44;
const CLASS_COUNTS_AT = 48;
const CLASS_COUNT_BYTES = 4;

export interface Tree {
  /** The array itself, and then each array of proof pages, which holds the digests of the last. */
  levels: Shape[];
  /** The digests of the highest level. */
  top: Uint8Array;
}

export interface FileSizes {
  largestFile: number;
  /** How many files there are in each size class. */
  filesPerClass: number[];
}

export interface Summary extends FileSizes {
  stored: Uint8Array;
  data: Tree;
  names: Tree;
}

/** Returns a file's size class: the least n for which it has at most 2^n bytes. */
export function sizeClassOf(size: number): number {
  if (size <= 1) return 0;
  return (size - 1).toString(2).length;
}

/** Returns undefined if the bytes are not a valid summary of that dataset. */
export function parseSummary(stored: Uint8Array, manifest: Manifest): Summary | undefined {
  if (stored.length < CLASS_COUNTS_AT) return undefined;
  if (hex(stored.subarray(0, DIGEST_BYTES)) !== manifest.id) return undefined;
  const view = viewOf(stored);
  const largestFile = Number(view.getBigUint64(LARGEST_FILE_AT, true));
  const namePages = view.getUint32(NAME_PAGES_AT, true);
  const entriesPerPage = view.getUint32(ENTRIES_PER_PAGE_AT, true);
  if (largestFile < 1 || largestFile > manifest.dataBytes) return undefined;
  if (namePages < 1 || namePages > MAX_NAME_PAGES) return undefined;
  if (entriesPerPage < 1 || entriesPerPage > MAX_ENTRIES_PER_NAME_PAGE) return undefined;

  const dataLevels = levelsOf(manifest);
  const nameLevels = levelsOf({
    array: NAME_PAGES_ARRAY,
    messages: namePages,
    messageBytes: entriesPerPage * NAME_ENTRY_BYTES,
  });
  const classes = sizeClassOf(largestFile) + 1;
  const dataTopAt = CLASS_COUNTS_AT + classes * CLASS_COUNT_BYTES;
  const namesTopAt = dataTopAt + topBytes(dataLevels);
  if (stored.length !== namesTopAt + topBytes(nameLevels)) return undefined;

  const filesPerClass = Array.from({ length: classes }, (_, sizeClass) =>
    view.getUint32(CLASS_COUNTS_AT + sizeClass * CLASS_COUNT_BYTES, true),
  );
  const countsLargestFile = filesPerClass.at(-1)! > 0;
  if (!countsLargestFile) return undefined;
  return {
    stored,
    largestFile,
    filesPerClass,
    data: { levels: dataLevels, top: stored.subarray(dataTopAt, namesTopAt) },
    names: { levels: nameLevels, top: stored.subarray(namesTopAt) },
  };
}

function levelsOf(base: Shape): Shape[] {
  const levels = [base];
  let highest = base;
  while (highest.messages > MAX_TOP_DIGESTS) {
    highest = {
      array: (highest.array ?? 0) + 1,
      messages: Math.ceil(highest.messages / DIGESTS_PER_PROOF_PAGE),
      messageBytes: DIGESTS_PER_PROOF_PAGE * DIGEST_BYTES,
    };
    levels.push(highest);
  }
  return levels;
}

function topBytes(levels: readonly Shape[]): number {
  return levels.at(-1)!.messages * DIGEST_BYTES;
}

/** Returns the proof pages of the whole `level` that hold the digests of an extent. */
export function extentAbove({ first = 0, messages }: Shape, level: Shape): Shape {
  const firstPage = Math.floor(first / DIGESTS_PER_PROOF_PAGE);
  return extentOf(level, firstPage, Math.ceil((first + messages) / DIGESTS_PER_PROOF_PAGE));
}

/**
 * Returns the proof pages that hold a block's digests, within a level or an extent of one. Servers
 * see their number, so it does not depend on where the block lies.
 */
export function blockAbove(block: Block, level: Shape): Block {
  const mostTouched =
    Math.floor((block.count + DIGESTS_PER_PROOF_PAGE - 2) / DIGESTS_PER_PROOF_PAGE) + 1;
  const count = Math.min(level.messages, mostTouched);
  const firstTouched = Math.floor(block.start / DIGESTS_PER_PROOF_PAGE);
  const stop = (level.first ?? 0) + level.messages;
  return { start: Math.min(firstTouched, stop - count), count };
}

/** Returns a block's digests, out of proof pages that begin with number `firstPage`. */
export function digestsIn(proofPages: Uint8Array, firstPage: number, block: Block): Uint8Array {
  const at = (block.start - firstPage * DIGESTS_PER_PROOF_PAGE) * DIGEST_BYTES;
  return proofPages.subarray(at, at + block.count * DIGEST_BYTES);
}
