// From a key to the place of its record. No error here holds a key.
import { concat, sha256, utf8, viewOf } from "../bytes.js";
import { UsageError } from "../errors.js";
import type { Header } from "./header.js";

const MAX_KEY_BYTES = 65_535;
const LONE_SURROGATE = /\p{Surrogate}/u;
const UPPER_A = 0x41;
const UPPER_Z = 0x5a;
const LOWER_CASE_BIT = 0x20;

export interface Place {
  /** The first message of the key's block. */
  readonly start: number;
  /** What stands for the key in its record. */
  readonly tag: Uint8Array;
}

/** Checks a key, and returns a copy of its bytes, so that the caller may reuse its array. */
export function keyBytes(key: string | Uint8Array): Uint8Array {
  if (typeof key !== "string" && !(key instanceof Uint8Array)) {
    throw new UsageError("a key must be a string or a Uint8Array");
  }
  // Text has at least a byte for each code unit, so a huge key is refused before it is encoded.
  checkKeyLength(key.length);
  if (typeof key !== "string") return new Uint8Array(key);
  // Encoding would put U+FFFD in its place, and so look up another key.
  if (LONE_SURROGATE.test(key)) {
    throw new UsageError("a key has a lone surrogate, which is not text: give it as a Uint8Array");
  }
  const encoded = utf8(key);
  checkKeyLength(encoded.length);
  return encoded;
}

/** Does `keyBytes` for each key. One key by itself is iterable too, and is refused. */
export function allKeyBytes(keys: Iterable<string | Uint8Array>): Uint8Array[] {
  const isOneKey = typeof keys === "string" || keys instanceof Uint8Array;
  if (isOneKey || typeof keys?.[Symbol.iterator] !== "function") {
    throw new UsageError("lookupMany takes a list of keys: for one key, use lookup");
  }
  return Array.from(keys, keyBytes);
}

export async function placeOf(header: Header, key: Uint8Array): Promise<Place> {
  const folded = header.ignoresCase ? key.map(toLowerCase) : key;
  const hash = await sha256(concat([header.salt, folded]));
  // The product can pass 2^53, where a double would round it.
  const product = BigInt(viewOf(hash).getUint32(0)) * BigInt(header.homes);
  const home = Number(product >> 32n);
  return { start: 1 + home, tag: hash.subarray(16) };
}

function checkKeyLength(length: number): void {
  if (length === 0) throw new UsageError("a key must not be empty");
  if (length > MAX_KEY_BYTES) throw new UsageError("a key must have at most 65,535 bytes");
}

function toLowerCase(byte: number): number {
  if (byte >= UPPER_A && byte <= UPPER_Z) return byte | LOWER_CASE_BIT;
  return byte;
}
