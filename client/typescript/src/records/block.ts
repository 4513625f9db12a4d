// Finds a record in a block of a table. docs/protocol.md gives the layout.
import { equal, itemAt, viewOf } from "../bytes.js";
import { DatasetError } from "../errors.js";

const OFFSET_BYTES = 2;
const NO_RECORD = 0xffff;
const TAG_BYTES = 16;
const MAX_LENGTH_BYTES = 3;
const MAX_VALUE_BYTES = 2 ** 20;
// An empty value's length, as it is stored. Any run of this byte reads as the shortest records.
const EMPTY_VALUE = 1;
const SHORTEST_RECORD_BYTES = 1 + TAG_BYTES;

interface StoredRecord {
  tag: Uint8Array;
  value: Uint8Array;
  /** The position of the byte after it. */
  end: number;
}

/**
 * Returns the value of the record with that tag, or undefined.
 *
 * A server knows how many records each block holds, and can time what follows. So this goes on after
 * a hit or a fault, through as many records as any block of this size can hold. A timer would not
 * do: it is too coarse, and the waits of look-ups that arrive together would overlap.
 */
export function findValue(
  block: Uint8Array,
  messageBytes: number,
  tag: Uint8Array,
): Uint8Array | undefined {
  const payloadBytes = messageBytes - OFFSET_BYTES;
  const filler = new Uint8Array(block.length).fill(EMPTY_VALUE);
  let recordsSeen = 0;
  const search = (payloads: Uint8Array, firstRecord: number) => {
    const hits: StoredRecord[] = [];
    for (const record of recordsIn(payloads, firstRecord, payloadBytes)) {
      recordsSeen += 1;
      if (equal(record.tag, tag)) hits.push(record);
    }
    return hits;
  };
  try {
    const { payloads, firstRecord } = joinPayloads(block, messageBytes);
    return onlyValue(search(payloads, firstRecord), payloads);
  } finally {
    search(filler, recordsSeen * SHORTEST_RECORD_BYTES);
  }
}

/** Returns a copy of the value of the only hit, or undefined if there is none. */
function onlyValue(hits: readonly StoredRecord[], payloads: Uint8Array): Uint8Array | undefined {
  if (hits.some((hit) => hit.end > payloads.length)) {
    throw badBlock("a record reaches beyond its block");
  }
  if (hits.length > 1) throw badBlock("a key has two records");
  const value = hits[0]?.value;
  // This copy is thrown away. With it, the bytes copied do not depend on the value's length.
  payloads.slice(value?.length ?? 0);
  return value?.slice();
}

/** Joins a block's payloads. `firstRecord` is their end if no record begins in them. */
function joinPayloads(block: Uint8Array, messageBytes: number) {
  const payloadBytes = messageBytes - OFFSET_BYTES;
  const messages = block.length / messageBytes;
  const payloads = new Uint8Array(messages * payloadBytes);
  let firstRecord = payloads.length;
  for (let n = 0; n < messages; n++) {
    const message = itemAt(block, n, messageBytes);
    payloads.set(message.subarray(OFFSET_BYTES), n * payloadBytes);
    const offset = viewOf(message).getUint16(0, true);
    if (offset === NO_RECORD) continue;
    if (offset >= payloadBytes) throw badBlock("an offset lies beyond its message");
    firstRecord = Math.min(firstRecord, n * payloadBytes + offset);
  }
  return { payloads, firstRecord };
}

/** Yields the records from `firstRecord` on. The last one's value may be cut off. */
function* recordsIn(payloads: Uint8Array, firstRecord: number, payloadBytes: number) {
  let at = firstRecord;
  while (at < payloads.length) {
    const isPadding = payloads[at] === 0;
    if (isPadding) {
      at += payloadBytes - (at % payloadBytes);
      continue;
    }
    const record = recordAt(payloads, at);
    if (!record) return;
    yield record;
    at = record.end;
  }
}

/** Reads one record. Returns undefined if the payloads end before its tag does. */
function recordAt(payloads: Uint8Array, at: number): StoredRecord | undefined {
  const length = lengthAt(payloads, at);
  if (!length) return undefined;
  const valueStart = length.end + TAG_BYTES;
  const end = valueStart + length.valueBytes;
  if (valueStart > payloads.length) return undefined;
  const tag = payloads.subarray(length.end, valueStart);
  return { tag, value: payloads.subarray(valueStart, end), end };
}

/** Reads a value's length, which is stored plus one in LEB128. Returns undefined if it is cut off. */
function lengthAt(payloads: Uint8Array, at: number) {
  let stored = 0;
  for (let n = 0; n < MAX_LENGTH_BYTES; n++) {
    const byte = payloads[at + n];
    if (byte === undefined) return undefined;
    stored |= (byte & 0x7f) << (7 * n);
    const hasMore = byte >= 0x80;
    if (hasMore) continue;
    if (stored === 0) throw badBlock("a length is negative");
    const valueBytes = stored - 1;
    if (valueBytes > MAX_VALUE_BYTES) throw badBlock("a value is longer than 1 MiB");
    return { valueBytes, end: at + n + 1 };
  }
  throw badBlock(`a length takes more than ${MAX_LENGTH_BYTES} bytes`);
}

function badBlock(problem: string): DatasetError {
  return new DatasetError(`the table must be packed again, as a block is malformed: ${problem}`);
}
