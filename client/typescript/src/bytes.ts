// What Node and browsers have in common for bytes and hashes.
export const DIGEST_BYTES = 32;
// Each hash copies its input, so only a few run at a time.
const HASHES_AT_ONCE = 16;

export const utf8 = (text: string): Uint8Array => new TextEncoder().encode(text);

export const hex = (bytes: Uint8Array): string =>
  Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");

export const unhex = (text: string): Uint8Array =>
  Uint8Array.from(text.match(/../g) ?? [], (pair) => Number.parseInt(pair, 16));

export const viewOf = (bytes: Uint8Array): DataView =>
  new DataView(bytes.buffer, bytes.byteOffset, bytes.length);

export async function sha256(data: Uint8Array): Promise<Uint8Array> {
  return new Uint8Array(await crypto.subtle.digest("SHA-256", data as Uint8Array<ArrayBuffer>));
}

/** Returns a view of item number `n`, among items of one size that lie back to back. */
export function itemAt(items: Uint8Array, n: number, itemBytes: number): Uint8Array {
  return items.subarray(n * itemBytes, (n + 1) * itemBytes);
}

/** Returns the digests of items of one size that lie back to back. */
export async function digestsOf(items: Uint8Array, itemBytes: number): Promise<Uint8Array> {
  const count = items.length / itemBytes;
  const digests = new Uint8Array(count * DIGEST_BYTES);
  let nextItem = 0;
  async function hashUntilDone() {
    while (nextItem < count) {
      const item = nextItem;
      nextItem += 1;
      const digest = await sha256(itemAt(items, item, itemBytes));
      digests.set(digest, item * DIGEST_BYTES);
    }
  }
  await Promise.all(Array.from({ length: Math.min(count, HASHES_AT_ONCE) }, hashUntilDone));
  return digests;
}

/** Tests for equality. It looks at every byte, so that its time does not show where they differ. */
export function equal(one: Uint8Array, other: Uint8Array): boolean {
  let difference = one.length ^ other.length;
  for (let at = 0; at < one.length; at++) difference |= one[at]! ^ other[at]!;
  return difference === 0;
}

/** Orders bytewise: the result is negative if `one` comes first, and zero if they are equal. */
export function compare(one: Uint8Array, other: Uint8Array): number {
  for (let at = 0; at < one.length && at < other.length; at++) {
    if (one[at] !== other[at]) return one[at]! - other[at]!;
  }
  return one.length - other.length;
}

export function concat(parts: readonly Uint8Array[]): Uint8Array {
  if (parts.length === 1) return parts[0]!;
  const whole = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  let at = 0;
  for (const part of parts) {
    whole.set(part, at);
    at += part.length;
  }
  return whole;
}

/** Fills `out` with the XOR of the other two, four bytes at a time where alignment allows. */
export function xor(out: Uint8Array, one: Uint8Array, other: Uint8Array): void {
  const isAligned = ((out.length | out.byteOffset | one.byteOffset | other.byteOffset) & 3) === 0;
  if (!isAligned) {
    for (let at = 0; at < out.length; at++) out[at] = one[at]! ^ other[at]!;
    return;
  }
  const words = out.length / 4;
  const outWords = new Int32Array(out.buffer, out.byteOffset, words);
  const oneWords = new Int32Array(one.buffer, one.byteOffset, words);
  const otherWords = new Int32Array(other.buffer, other.byteOffset, words);
  for (let at = 0; at < outWords.length; at++) outWords[at] = oneWords[at]! ^ otherWords[at]!;
}

/** Scrambles a 64-bit word with SplitMix64's output function. It hides nothing. */
export function mix(value: bigint): bigint {
  let z = BigInt.asUintN(64, value);
  z = BigInt.asUintN(64, (z ^ (z >> 30n)) * 0xbf58476d1ce4e5b9n);
  z = BigInt.asUintN(64, (z ^ (z >> 27n)) * 0x94d049bb133111ebn);
  return z ^ (z >> 31n);
}

/** Maps a 64-bit word, by its upper half, to a number below `count`, which is at most 2^24. */
export const scaled = (word: bigint, count: number): number =>
  Number(((word >> 32n) * BigInt(count)) >> 32n);
