// Placing any set of messages in tables of random buckets, so that each has a bucket to itself.
// "Retrieving a batch" in docs/protocol.md has the rules. A row is one bucket of one bucket table,
// and rows are numbered through all the tables.
import { mix, scaled } from "../bytes.js";

export const BUCKET_TABLES = 4;
export const MAX_WANTED = 2 ** 16;
/** Marks a row that holds no wanted message. */
export const UNUSED = -1;

const SPLITMIX_STEP = 0x9e3779b97f4a7c15n;

/** Which row each wanted message is read from. Only `seeds` and `buckets` are public. */
export interface Placement {
  /** One seed for each bucket table. */
  seeds: bigint[];
  /** The number of buckets in each table. */
  buckets: number;
  messageInRow: number[];
  rowOfMessage: Map<number, number>;
}

/** Returns the buckets that each table needs for that many messages. */
export function bucketCount(wanted: number): number {
  return Math.ceil((285 * wanted) / 1000) + 6;
}

export function bucketOf(seed: bigint, buckets: number, message: number): number {
  return scaled(mix(seed + BigInt(message + 1) * SPLITMIX_STEP), buckets);
}

/**
 * Returns the time allowed for `place`, which is several times what it takes. Its own time depends
 * on the secret messages, so the caller waits out the rest.
 */
export function placingMs(messages: number): number {
  return 10 + 0.02 * messages;
}

/** Draws seeds until every wanted message can have a row to itself. `wanted` may have repeats. */
export function place(wanted: readonly number[], messagesInArray: number): Placement {
  const publicCount = Math.min(messagesInArray, wanted.length);
  const buckets = bucketCount(publicCount);
  const padded = new Set(wanted);
  const distinctCount = padded.size;
  // Other messages fill the set up, so that repeats do not make the matching quicker.
  for (let filler = 0; padded.size < publicCount; filler++) padded.add(filler);
  const members = [...padded];

  while (true) {
    const seeds = [...crypto.getRandomValues(new BigUint64Array(BUCKET_TABLES))];
    const choices = members.map((message) => rowsHolding(message, seeds, buckets));
    const owners = match(choices, BUCKET_TABLES * buckets);
    if (!owners) continue;
    const messageInRow = Array.from(owners, (owner) => {
      const isWanted = owner !== UNUSED && owner < distinctCount;
      return isWanted ? members[owner]! : UNUSED;
    });
    const rowOfMessage = new Map(messageInRow.map((message, row) => [message, row]));
    return { seeds, buckets, messageInRow, rowOfMessage };
  }
}

function rowsHolding(message: number, seeds: readonly bigint[], buckets: number): number[] {
  return seeds.map((seed, table) => table * buckets + bucketOf(seed, buckets, message));
}

/**
 * Gives each message one of its `choices` of row. Returns, for each row, its owner's index in
 * `choices` or UNUSED. Returns undefined if there is no such matching.
 *
 * A message takes the row that is cheapest to free, and the owner that it evicts chooses next.
 */
function match(choices: readonly number[][], rows: number): Int32Array | undefined {
  const owners = new Int32Array(rows).fill(UNUSED);
  // For each row, a lower bound on how many messages must move to make it free.
  const movesToFree = new Int32Array(rows);
  const cheapestFirst = (one: number, other: number) => movesToFree[one]! - movesToFree[other]!;
  for (let newcomer = 0; newcomer < choices.length; newcomer++) {
    let unplaced = newcomer;
    while (unplaced !== UNUSED) {
      const ranked = choices[unplaced]!.toSorted(cheapestFirst);
      const best = ranked[0]!;
      const secondBest = ranked[1]!;
      if (movesToFree[best]! > choices.length) return undefined;
      movesToFree[best] = movesToFree[secondBest]! + 1;
      const evicted = owners[best]!;
      owners[best] = unplaced;
      unplaced = evicted;
    }
  }
  return owners;
}
