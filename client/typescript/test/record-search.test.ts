// The search of a look-up's block: what it refuses, and that its work ignores what the block holds.
import assert from "node:assert/strict";
import { test } from "node:test";
import { findValue } from "../dist/records/block.js";
import { Table } from "../dist/records/table.js";
import { BLOCK_LENGTH, MESSAGE_BYTES, writeTable } from "./table-writer.js";

const OFFSET_BYTES = 2;
const PAYLOAD_BYTES = MESSAGE_BYTES - OFFSET_BYTES;
const TAG = Buffer.alloc(16, "wanted");
const OTHER_TAG = Buffer.alloc(16, "other");

function record(tag: Buffer, valueBytes: number): Buffer {
  const stored = valueBytes + 1;
  const length = stored < 128 ? [stored] : [128 | (stored % 128), stored >> 7];
  return Buffer.concat([Buffer.from(length), tag, Buffer.alloc(valueBytes, 7)]);
}

/** Returns a block with these records from its start. What does not fit is cut off. */
function blockOf(...records: Buffer[]): Uint8Array {
  const payloads = Buffer.alloc(BLOCK_LENGTH * PAYLOAD_BYTES);
  Buffer.concat(records).copy(payloads);
  const block = Buffer.alloc(BLOCK_LENGTH * MESSAGE_BYTES);
  for (let n = 0; n < BLOCK_LENGTH; n++) {
    payloads.copy(
      block,
      n * MESSAGE_BYTES + OFFSET_BYTES,
      n * PAYLOAD_BYTES,
      (n + 1) * PAYLOAD_BYTES,
    );
  }
  return new Uint8Array(block);
}

/** The longest value whose record fits a block. */
const LONGEST = BLOCK_LENGTH * PAYLOAD_BYTES - 2 - TAG.length;
const MALFORMED = blockOf(record(OTHER_TAG, 0), Buffer.from([0x80, 0x80, 0x80]));

test("a record that reaches beyond its block is an error for its own key alone", () => {
  const fitting = blockOf(record(TAG, LONGEST));
  assert.deepEqual(findValue(fitting, MESSAGE_BYTES, TAG), new Uint8Array(LONGEST).fill(7));

  const cutOff = blockOf(record(TAG, LONGEST + 1));
  const problem = /^DatasetError: .* malformed: a record reaches beyond its block$/;
  assert.throws(() => findValue(cutOff, MESSAGE_BYTES, TAG), problem);
  assert.equal(findValue(cutOff, MESSAGE_BYTES, OTHER_TAG), undefined);
});

test("a tag is compared equally often in every block, even a malformed one", () => {
  const blocks = [
    blockOf(),
    blockOf(record(TAG, 0)),
    blockOf(record(TAG, LONGEST)),
    blockOf(record(TAG, LONGEST + 1)),
    blockOf(...Array<Buffer>(50).fill(record(OTHER_TAG, 0))),
    MALFORMED,
    blockOf().fill(0xfe, 0, OFFSET_BYTES),
  ];
  const counts = blocks.map((block) => {
    let comparisons = 0;
    const watchedTag = new Proxy(TAG, {
      get(tag, key) {
        if (key === "0") comparisons += 1;
        return Reflect.get(tag, key);
      },
    });
    try {
      findValue(block, MESSAGE_BYTES, watchedTag);
    } catch (error) {
      assert.match(String(error), /malformed/);
    }
    return comparisons;
  });
  assert.equal(new Set(counts).size, 1, `${counts}`);
});

test("the records that even the work out are never found", () => {
  assert.equal(findValue(blockOf(), MESSAGE_BYTES, Buffer.alloc(16, 1)), undefined);
});

test("the blocks after a malformed one are searched too", async () => {
  const stored = writeTable(new Map(), 1);
  let wasSearched = false;
  const last = blockOf();
  last.subarray = (...bounds) => {
    wasSearched = true;
    return blockOf().subarray(...bounds);
  };
  const table = new Table(
    { dataBytes: stored.length, messageBytes: MESSAGE_BYTES },
    {
      retrieve: async () => stored.subarray(0, MESSAGE_BYTES),
      retrieveMany: async () => [MALFORMED, last],
    },
  );
  await assert.rejects(table.lookupMany(["one", "other"]), /^DatasetError: .* malformed/);
  assert.ok(wasSearched);
});
