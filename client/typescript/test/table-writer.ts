// Writes tables of records whose layout a test chooses. It shares no code with the client.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";

export const MESSAGE_BYTES = 256;
export const BLOCK_LENGTH = 3;
const PAYLOAD_BYTES = MESSAGE_BYTES - 2;
const SALT = Buffer.alloc(32, "salt");

const hashOf = (key: string) => createHash("sha256").update(SALT).update(key).digest();

export function homeOf(key: string, homes: number): number {
  return Math.floor((hashOf(key).readUInt32BE() * homes) / 2 ** 32);
}

function encodeRecord(tag: Buffer, value: Uint8Array): Buffer {
  const stored = value.length + 1;
  const length = stored < 128 ? [stored] : [128 | (stored % 128), stored >> 7];
  return Buffer.concat([Buffer.from(length), tag, value]);
}

export function writeTable(values: Map<string, Uint8Array>, homes: number): Buffer {
  const records = Array.from(values, ([key, value]) => ({
    home: homeOf(key, homes),
    tag: hashOf(key).subarray(16),
    value,
  }));
  records.sort((one, other) => one.home - other.home || one.tag.compare(other.tag));

  const offsets = Array<number>(homes + BLOCK_LENGTH - 1).fill(0xffff);
  const payloads = Buffer.alloc(offsets.length * PAYLOAD_BYTES);
  let end = 0;
  for (const { home, tag, value } of records) {
    const at = Math.max(end, home * PAYLOAD_BYTES);
    const message = Math.floor(at / PAYLOAD_BYTES);
    offsets[message] = Math.min(offsets[message]!, at % PAYLOAD_BYTES);
    end = at + encodeRecord(tag, value).copy(payloads, at);
    assert.ok(end <= (home + BLOCK_LENGTH) * PAYLOAD_BYTES);
  }

  const table = Buffer.alloc((homes + BLOCK_LENGTH) * MESSAGE_BYTES);
  table.write("pcbr-kv");
  table.writeUInt16LE(1, 8);
  table.writeUInt32LE(MESSAGE_BYTES, 12);
  table.writeUInt32LE(homes, 16);
  table.writeUInt32LE(BLOCK_LENGTH, 20);
  table.writeBigUInt64LE(BigInt(values.size), 24);
  SALT.copy(table, 32);
  for (const [n, offset] of offsets.entries()) {
    const at = (1 + n) * MESSAGE_BYTES;
    table.writeUInt16LE(offset, at);
    payloads.copy(table, at + 2, n * PAYLOAD_BYTES, (n + 1) * PAYLOAD_BYTES);
  }
  return table;
}
