// What Node and browsers have in common for bytes and hashes.
export const DIGEST_BYTES = 32;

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

/** The digests of equal items that lie back to back. Each hash copies its input, so a few at a time. */
export async function digestsOf(items: Uint8Array, itemBytes: number): Promise<Uint8Array> {
  const count = items.length / itemBytes;
  const digests = new Uint8Array(count * DIGEST_BYTES);
  let next = 0;
  const work = async () => {
    for (let item = next++; item < count; item = next++) {
      const digest = await sha256(items.subarray(item * itemBytes, (item + 1) * itemBytes));
      digests.set(digest, item * DIGEST_BYTES);
    }
  };
  await Promise.all(Array.from({ length: Math.min(count, 16) }, work));
  return digests;
}

/** It looks at every byte, so how soon it ends shows nothing. */
export function equal(one: Uint8Array, other: Uint8Array): boolean {
  let difference = one.length ^ other.length;
  for (let at = 0; at < one.length; at++) difference |= one[at]! ^ other[at]!;
  return difference === 0;
}

export function compare(one: Uint8Array, other: Uint8Array): number {
  for (let at = 0; at < one.length && at < other.length; at++) {
    if (one[at] !== other[at]) return one[at]! - other[at]!;
  }
  return one.length - other.length;
}

export function concat(parts: readonly Uint8Array[]): Uint8Array {
  if (parts.length === 1) return parts[0]!;
  const whole = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  parts.reduce((at, part) => {
    whole.set(part, at);
    return at + part.length;
  }, 0);
  return whole;
}

/** Four bytes at a time where all three allow it. */
export function xor(out: Uint8Array, one: Uint8Array, other: Uint8Array): void {
  if ((out.length | out.byteOffset | one.byteOffset | other.byteOffset) & 3) {
    for (let at = 0; at < out.length; at++) out[at] = one[at]! ^ other[at]!;
    return;
  }
  const words = (bytes: Uint8Array) =>
    new Int32Array(bytes.buffer, bytes.byteOffset, out.length / 4);
  const [sum, a, b] = [words(out), words(one), words(other)];
  for (let at = 0; at < sum.length; at++) sum[at] = a[at]! ^ b[at]!;
}

/** SplitMix64's output function. */
export function mix(value: bigint): bigint {
  let z = BigInt.asUintN(64, value);
  z = BigInt.asUintN(64, (z ^ (z >> 30n)) * 0xbf58476d1ce4e5b9n);
  z = BigInt.asUintN(64, (z ^ (z >> 27n)) * 0x94d049bb133111ebn);
  return z ^ (z >> 31n);
}

/** From a word's upper half to a number below `count`, which is at most 2^24. */
export const scaled = (word: bigint, count: number): number =>
  Number(((word >> 32n) * BigInt(count)) >> 32n);
