// How blocks are grouped into batches, and which way a batch goes. Servers see the outcome, so
// every choice here follows from public values alone.
import type { ServerReport } from "../network/comparison.js";
import type { SchemeName } from "../options.js";
import { MAX_BLOCK_BYTES, type Shape } from "../schemes/blocks.js";
import { BUCKET_TABLES, bucketCount, MAX_WANTED, placingMs } from "../schemes/buckets.js";
import { rowBytes, type Scheme, subpacketsOf, uploadBytes } from "../schemes/scheme.js";

const MAX_BATCH_BYTES = 64 * 2 ** 20;
const MAX_BATCH_BLOCKS = 2 ** 14;
// A batch with a query for each block has two more limits: on its queries, and on their digits.
const MAX_SEPARATE_BLOCKS = 256;
const MAX_SEPARATE_DIGIT_BYTES = 64 * 2 ** 20;

// The whole dataset takes the place of a call's blocks only if that saves this much traffic.
const MIN_SAVED_BYTES = 2 ** 20;

// Costs are counted in bytes that a server reads.
const COST_OF_WIRE_BYTE = 100;
const COST_OF_QUERY = 2 ** 21;
const COST_OF_MILLISECOND = 25e6;

export interface BatchPlan {
  usesBuckets: boolean;
  /** The bytes that go up and down, over all servers. */
  wireBytes: number;
}

export class Planner {
  readonly #schemeName: SchemeName;
  readonly #mayUseBuckets: boolean;

  /** `compact` and `keys`, when asked for by name, never rest on the chance of a matching. */
  constructor(schemeName: SchemeName, mayUseBuckets = ["auto", "shares"].includes(schemeName)) {
    this.#schemeName = schemeName;
    this.#mayUseBuckets = mayUseBuckets;
  }

  /** Returns the scheme for these servers. Where `compact` replaces another, it hides as much. */
  scheme(reports: readonly ServerReport[]): Scheme {
    const name = this.#schemeName;
    const serversLackKeys = name === "keys" && !reports.every((report) => report.hasKeys);
    if (name === "auto" || serversLackKeys) return { name: "compact", servers: reports.length };
    return { name, servers: reports.length };
  }

  /** Chooses between buckets and a query for each block, by the servers' work and the traffic. */
  plan(
    reports: readonly ServerReport[],
    shape: Shape,
    blockLength: number,
    blockCount: number,
  ): BatchPlan {
    const servers = reports.length;
    const wanted = blockCount * blockLength;
    const scheme = this.scheme(reports);
    const queryUpload = uploadBytes(shape, scheme);
    const rowDownload = servers * rowBytes(shape, scheme);

    const separateBytes = blockCount * (queryUpload + blockLength * rowDownload);
    const bucketRows = BUCKET_TABLES * bucketCount(Math.min(shape.messages, wanted));
    const bucketBytes = BUCKET_TABLES * queryUpload + bucketRows * rowDownload;

    const readingSaved = scansSaved(scheme, blockCount) * shape.messages * shape.messageBytes;
    const trafficSaved = COST_OF_WIRE_BYTE * (separateBytes - bucketBytes);
    const queriesSaved = COST_OF_QUERY * (blockCount - BUCKET_TABLES);
    const placingCost = COST_OF_MILLISECOND * placingMs(wanted);
    const areCheaper = readingSaved + trafficSaved + queriesSaved > placingCost;

    const areAllowed = this.#mayUseBuckets && reports.every((report) => report.hasBuckets);
    const fit = blockCount > 1 && wanted <= MAX_WANTED;
    if (areAllowed && fit && areCheaper) return { usesBuckets: true, wireBytes: bucketBytes };
    return { usesBuckets: false, wireBytes: separateBytes };
  }

  /** Returns how many of `blockCount` blocks go in one batch, so that its memory is bounded. */
  blocksPerBatch(
    reports: readonly ServerReport[],
    shape: Shape,
    blockLength: number,
    blockCount: number,
  ): number {
    const byMemory = MAX_BATCH_BYTES / (blockLength * shape.messageBytes);
    const byMatching = MAX_WANTED / blockLength;
    const most = Math.max(1, Math.floor(Math.min(byMemory, byMatching, MAX_BATCH_BLOCKS)));
    const plan = this.plan(reports, shape, blockLength, Math.min(most, blockCount));
    if (plan.usesBuckets) return most;
    if (this.scheme(reports).name === "keys") return Math.min(most, MAX_SEPARATE_BLOCKS);
    const byDigits = Math.ceil(MAX_SEPARATE_DIGIT_BYTES / shape.messages);
    return Math.min(most, byDigits, MAX_SEPARATE_BLOCKS);
  }

  /** Says whether the whole array, as one block, moves less than the blocks in no more memory. */
  prefersWhole(
    reports: readonly ServerReport[],
    shape: Shape,
    blockLength: number,
    blockCount: number,
  ): boolean {
    if (reports.some((report) => report.maxExtentMessages < Infinity)) return false;
    const memoryOfBlocks = blockCount * blockLength * shape.messageBytes;
    const wholeBytes = shape.messages * shape.messageBytes;
    if (wholeBytes > Math.min(memoryOfBlocks, MAX_BLOCK_BYTES)) return false;

    const batchBlocks = this.blocksPerBatch(reports, shape, blockLength, blockCount);
    let wireBytes = 0;
    for (let left = blockCount; left > 0; left -= batchBlocks) {
      wireBytes += this.plan(reports, shape, blockLength, Math.min(left, batchBlocks)).wireBytes;
    }
    return wireBytes >= this.plan(reports, shape, shape.messages, 1).wireBytes + MIN_SAVED_BYTES;
  }
}

/**
 * Estimates how many fewer passes over the array a server makes if the blocks go as buckets.
 * The figures are those of the Python client's core/schemes/choice.py, which says why.
 */
function scansSaved(scheme: Scheme, blockCount: number): number {
  const oneQuery = 1.2 / (subpacketsOf(scheme) + 1);
  // A server may answer many queries in one pass, at a small cost for each.
  const inSharedPasses = 1.3 * Math.ceil(blockCount / 256) + 0.04 * blockCount;
  const separately = Math.min(blockCount * oneQuery, inSharedPasses);
  return separately - BUCKET_TABLES * oneQuery;
}
