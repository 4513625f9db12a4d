// Blocks of messages, and the byte ranges that they cover.
// Offsets reach 2^50, so they must never meet a bit operator, which keeps 32 bits.
import { UsageError } from "../errors.js";
import type { Manifest } from "../manifest.js";

/** `count` consecutive messages, from number `start`. */
export interface Block {
  start: number;
  count: number;
}

/** An array that blocks are retrieved from: the messages, proof pages or name pages. */
export interface Shape {
  messages: number;
  messageBytes: number;
  /** The number by which a query names the array. The data has none, which is sent as 0. */
  array?: number;
  /** Set if this is only an extent of the array: `messages` of them, from this one. */
  first?: number;
}

/** Returns the messages of a whole array from `first` up to `stop`. */
export function extentOf(array: Shape, first: number, stop: number): Shape {
  const messages = stop - first;
  if (messages === array.messages) return array;
  return { array: array.array ?? 0, messageBytes: array.messageBytes, messages, first };
}

/** Returns a block with its start counted from the extent's first message, as a query counts. */
export function withinExtent({ first = 0 }: Shape, { start, count }: Block): Block {
  return { start: start - first, count };
}

// Four of the largest messages. A retrieval holds its answers and result at once: a few times this.
export const MAX_BLOCK_BYTES = 256 * 2 ** 20;

export function messagesOf({ start, count }: Block): number[] {
  return Array.from({ length: count }, (_, n) => start + n);
}

export function checkBlock({ messages, messageBytes }: Manifest, { start, count }: Block): void {
  checkIntegers({ start, count });
  if (count < 1 || start + count > messages) {
    throw new UsageError(`the block must be one or more of the ${messages} messages`);
  }
  if (count * messageBytes > MAX_BLOCK_BYTES) {
    throw new UsageError("the block is larger than 256 MiB: fetch it in parts");
  }
}

/**
 * Returns the block that holds a range of bytes. Servers see its count, so that depends on the
 * length alone, and at the end of the data the block slides back instead of shrinking.
 */
export function coveringBlock(manifest: Manifest, offset: number, length: number): Block {
  checkIntegers({ offset, length });
  const { messages, messageBytes } = manifest;
  const mostTouched = Math.floor((length + messageBytes - 2) / messageBytes) + 1;
  const count = Math.max(1, Math.min(messages, mostTouched));
  const firstTouched = Math.floor(offset / messageBytes);
  return { start: Math.min(firstTouched, messages - count), count };
}

/**
 * Returns the part of a decoded block that lies both in the range and in the data. A server can
 * time what follows, so this copies as many bytes at the end of the data as anywhere else.
 */
export function trim(
  { dataBytes, messageBytes }: Manifest,
  { start }: Block,
  decoded: Uint8Array,
  offset: number,
  length: number,
): Uint8Array {
  const blockOffset = start * messageBytes;
  const from = Math.min(offset, dataBytes) - blockOffset;
  const to = Math.min(offset + length, dataBytes) - blockOffset;
  const bytesPastData = Math.min(length, decoded.length) - (to - from);
  decoded.slice(0, bytesPastData); // thrown away, and made only for the time that it takes
  return decoded.slice(from, to);
}

export function checkIntegers(values: Record<string, number>): void {
  for (const [name, value] of Object.entries(values)) {
    if (!Number.isSafeInteger(value) || value < 0) {
      throw new UsageError(`${name} must be an integer from 0 to 2^53 - 1`);
    }
  }
}
