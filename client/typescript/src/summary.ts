// What a client needs to do without the tables, as docs/protocol.md has it under that name.

import { DIGEST_BYTES, hex, viewOf } from "./bytes.js";
import type { Manifest } from "./manifest.js";
import type { Block, Shape } from "./schemes/blocks.js";

export const ENTRY_BYTES = 50;
const NAMES = 16;
const PAGE_DIGESTS = 32;
const TOP_DIGESTS = 64;

export interface Tree {
  /** From the array itself upwards. */
  levels: Shape[];
  top: Uint8Array;
}

export interface Summary {
  stored: Uint8Array;
  largestFile: number;
  filesByPower: number[];
  data: Tree;
  names: Tree;
}

/** A file of that size is in the class of 2 to this power. */
export const sizePower = (size: number): number => (size > 1 ? (size - 1).toString(2).length : 0);

function levelsOf(base: Shape): Shape[] {
  const levels = [base];
  for (let last = base; last.messages > TOP_DIGESTS; levels.push(last)) {
    const messages = Math.ceil(last.messages / PAGE_DIGESTS);
    last = { array: (last.array ?? 0) + 1, messages, messageBytes: PAGE_DIGESTS * DIGEST_BYTES };
  }
  return levels;
}

/** Undefined if it is not valid. */
export function parseSummary(stored: Uint8Array, manifest: Manifest): Summary | undefined {
  if (stored.length < 48 || hex(stored.subarray(0, 32)) !== manifest.id) return undefined;
  const view = viewOf(stored);
  const largestFile = Number(view.getBigUint64(32, true));
  const [pages, slots] = [view.getUint32(40, true), view.getUint32(44, true)];
  const within = (value: number, most: number) => value >= 1 && value <= most;
  if (!(within(largestFile, manifest.dataBytes) && within(pages, 2 ** 24) && within(slots, 1024))) {
    return undefined;
  }
  const classes = sizePower(largestFile) + 1;
  let at = 48 + 4 * classes;
  const tree = (base: Shape): Tree => {
    const levels = levelsOf(base);
    const first = at;
    at += levels.at(-1)!.messages * DIGEST_BYTES;
    return { levels, top: stored.subarray(first, at) };
  };
  const data = tree(manifest);
  const names = tree({ array: NAMES, messages: pages, messageBytes: slots * ENTRY_BYTES });
  if (at !== stored.length) return undefined;
  const filesByPower = Array.from({ length: classes }, (_, n) => view.getUint32(48 + 4 * n, true));
  return filesByPower.at(-1) ? { stored, largestFile, filesByPower, data, names } : undefined;
}

/** The pages of `level` that hold a block's digests. How many ignores where the block lies. */
export function blockAbove({ start, count }: Block, level: Shape): Block {
  const pages = Math.min(level.messages, Math.floor((count + PAGE_DIGESTS - 2) / PAGE_DIGESTS) + 1);
  return {
    start: Math.min(Math.floor(start / PAGE_DIGESTS), level.messages - pages),
    count: pages,
  };
}

/** A block's digests, out of pages that begin at page number `first`. */
export function digestsIn(pages: Uint8Array, first: number, { start, count }: Block): Uint8Array {
  const at = (start - first * PAGE_DIGESTS) * DIGEST_BYTES;
  return pages.subarray(at, at + count * DIGEST_BYTES);
}
