// Any set of messages as four tables of random buckets, as "Retrieving a batch" in docs/protocol.md
// has it. No server may learn which rows are used, so all are decoded and hashed alike.

import { concat, DIGEST_BYTES, digestsOf, equal, mix, scaled, sha256 } from "../bytes.js";
import type { Block, Shape } from "./blocks.js";
import { decodeRow, digitsFor, type Lot, type Query, rowBytes } from "./compact.js";
import { drawDigits } from "./digits.js";

export const TABLES = 4;
export const MAX_WANTED = 2 ** 16;

export const bucketCount = (wanted: number): number => Math.ceil((285 * wanted) / 1000) + 6;

export const bucketOf = (seed: bigint, buckets: number, message: number): number =>
  scaled(mix(seed + BigInt(message + 1) * 0x9e3779b97f4a7c15n), buckets);

/** Several times what a matching takes. Its own time follows the set, so we wait out the rest. */
export const placingMs = (messages: number): number => 10 + 0.02 * messages;

/**
 * For each row the index of its message, or -1, if every message can have one of its choices.
 * A row's label is a lower bound on how many messages must move to make it free.
 */
export function match(choices: readonly number[][], rows: number): Int32Array | undefined {
  const [owners, labels] = [new Int32Array(rows).fill(-1), new Int32Array(rows)];
  for (let first = 0; first < choices.length; first++) {
    for (let homeless = first; homeless >= 0; ) {
      const [best, next] = choices[homeless]!.toSorted((a, b) => labels[a]! - labels[b]!);
      if (labels[best!]! > choices.length) return undefined;
      labels[best!] = labels[next!]! + 1;
      [homeless, owners[best!]] = [owners[best!]!, homeless];
    }
  }
  return owners;
}

export async function inBuckets(shape: Shape, servers: number, blocks: readonly Block[]) {
  const { messages, messageBytes, array = 0 } = shape;
  const count = blocks[0]!.count;
  const until = performance.now() + placingMs(blocks.length * count);
  const wanted = Math.min(messages, blocks.length * count);
  const buckets = bucketCount(wanted);
  const each = blocks.map(({ start }) => Array.from({ length: count }, (_, n) => start + n));
  const set = new Set(each.flat());
  const distinct = set.size;
  // Others fill the set up, so that repeats do not make the matching quicker.
  for (let other = 0; set.size < wanted; other++) set.add(other);
  const members = [...set];
  let seeds: bigint[] = [];
  let owners: Int32Array | undefined;
  while (!owners) {
    seeds = [...crypto.getRandomValues(new BigUint64Array(TABLES))];
    const rowsOf = (m: number) => seeds.map((seed, t) => t * buckets + bucketOf(seed, buckets, m));
    owners = match(members.map(rowsOf), TABLES * buckets);
  }
  const held = Array.from(owners, (owner) =>
    owner >= 0 && owner < distinct ? members[owner]! : -1,
  );
  const rowOf = new Map(held.map((message, row) => [message, row]));
  await new Promise((resolve) => setTimeout(resolve, until - performance.now()));

  const secrets: number[] = [];
  const asks = seeds.map((seed, table) => {
    const drawn = drawDigits(messages, servers);
    const own = held.slice(table * buckets, (table + 1) * buckets);
    for (const message of own) secrets.push(drawn[Math.max(0, message)]!);
    const used = own.filter((message) => message >= 0);
    const queries = digitsFor(drawn, used, servers).map((digits): Query => {
      const value = { seed, buckets, digits };
      return { subpackets: servers - 1, array, matrix: { case: "buckets", value } };
    });
    return { queries, answerBytes: buckets * rowBytes(shape, servers) };
  });

  const open: Lot["open"] = async (answers, digests) => {
    const rows = new Uint8Array(held.length * messageBytes);
    const row = (n: number) => rows.subarray(n * messageBytes, (n + 1) * messageBytes);
    const expected = concat(new Array(held.length).fill(await sha256(row(0))));
    let clean = true;
    for (const [n, drawn] of secrets.entries()) {
      const own = answers.map((tables) => tables[Math.floor(n / buckets)]!);
      clean = decodeRow(own, n % buckets, drawn, row(n)) && clean;
    }
    for (const [number, block] of each.entries()) {
      for (const [n, message] of block.entries()) {
        const digest = digests[number]!.subarray(n * DIGEST_BYTES, (n + 1) * DIGEST_BYTES);
        expected.set(digest, rowOf.get(message)! * DIGEST_BYTES);
      }
    }
    const passed = equal(await digestsOf(rows, messageBytes), expected) && clean;
    return { blocks: each.map((block) => concat(block.map((m) => row(rowOf.get(m)!)))), passed };
  };
  return { blocks, asks, open } satisfies Lot;
}
