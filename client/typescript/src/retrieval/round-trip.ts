// The calls for some batches: spreading their queries over requests, and verifying the answers.
import { create, toBinary } from "@bufbuild/protobuf";
import { unhex } from "../bytes.js";
import { ServerError, VerificationError } from "../errors.js";
import { QuerySchema, RetrieveRequestSchema } from "../gen/pcbr/v1/pcbr_pb.js";
import type { ServerReport } from "../network/comparison.js";
import type { ServerGroup } from "../network/server-pool.js";
import { digestsIn } from "../summary.js";
import type { Answers, Batch, Decoded, QuerySet } from "./batch.js";
import type { Traffic } from "./traffic.js";

// A server allows 128 streams, and Attempts lets 64 operations run at once.
const CALLS_AT_ONCE = 2;
const MAX_QUERIES_PER_CALL = 1024;
const MAX_REQUEST_BYTES = 2 ** 24;
// What protobuf adds: a tag and a length for each query, and the dataset id for each request.
const QUERY_OVERHEAD_BYTES = 5;
const REQUEST_OVERHEAD_BYTES = 34;

/** The query sets that travel in one request to each server. */
interface Call {
  querySets: QuerySet[];
  requestBytes: number;
}

export class RoundTrip {
  readonly #group: ServerGroup;
  readonly #datasetId: Uint8Array;
  readonly #signal: AbortSignal;
  readonly #traffic: Traffic;

  constructor(group: ServerGroup, datasetId: string, signal: AbortSignal, traffic: Traffic) {
    this.#traffic = traffic;
    this.#group = group;
    this.#datasetId = unhex(datasetId);
    this.#signal = signal;
  }

  /**
   * Sends each region's batches, and returns the verified blocks of each region's first. Every
   * further batch holds the proof pages for the one before it, and `topDigests` are the trusted
   * digests for the last. There is one verdict, at the end, so that no batch's fault stands out.
   */
  async run(regions: readonly Batch[][], topDigests: Uint8Array): Promise<Uint8Array[][]> {
    const querySets = regions.flat().flatMap((batch) => batch.querySets);
    const answers = await this.#send(splitIntoCalls(querySets, this.#group.reports));
    const decoded: Decoded[] = [];
    for (const batches of regions.toReversed()) {
      decoded.push(await decodeLastRegion(batches, answers, topDigests));
    }
    if (!decoded.every((region) => region.passed)) {
      throw new VerificationError("the answers failed verification: a server sent wrong bytes");
    }
    return decoded.reverse().map((region) => region.blocks);
  }

  async #send(calls: readonly Call[]): Promise<Answers> {
    const answers: Uint8Array[][] = this.#group.replicas.map(() => []);
    for (let first = 0; first < calls.length; first += CALLS_AT_ONCE) {
      const together = calls.slice(first, first + CALLS_AT_ONCE);
      const receiving = answers.map(async (ofServer, server) => {
        const received = await Promise.all(together.map((call) => this.#ask(server, call)));
        ofServer.push(...received.flat());
      });
      await Promise.all(receiving);
    }
    return answers;
  }

  async #ask(server: number, { querySets, requestBytes }: Call): Promise<Uint8Array[]> {
    const queries = querySets.map((querySet) => querySet.queries[server]!);
    const answerSizes = querySets.map((querySet) => querySet.answerBytes);
    const request = create(RetrieveRequestSchema, { datasetId: this.#datasetId, queries });
    this.#traffic.uploadedBytes += requestBytes;
    const answers = await this.#group.replicas[server]!.answer(request, answerSizes, this.#signal);
    for (const size of answerSizes) this.#traffic.downloadedBytes += size;
    return answers;
  }
}

/** Spreads the query sets, in order, over as many calls as the strictest server's limits need. */
function splitIntoCalls(querySets: readonly QuerySet[], reports: readonly ServerReport[]): Call[] {
  const strictest = reports.toSorted(
    (one, other) => one.maxRequestBytes - other.maxRequestBytes,
  )[0]!;
  const roomInCall =
    Math.min(strictest.maxRequestBytes, MAX_REQUEST_BYTES) - REQUEST_OVERHEAD_BYTES;
  const maxQueries = Math.min(MAX_QUERIES_PER_CALL, ...reports.map((report) => report.maxQueries));

  const calls: Call[] = [];
  let roomLeft = 0;
  for (const querySet of querySets) {
    const encoded = toBinary(QuerySchema, create(QuerySchema, querySet.queries[0]));
    const queryBytes = encoded.length + QUERY_OVERHEAD_BYTES;
    if (queryBytes > roomInCall) {
      const needed = queryBytes + REQUEST_OVERHEAD_BYTES;
      const problem = `takes requests of ${strictest.maxRequestBytes} bytes, not ${needed}`;
      throw new ServerError(strictest.server, problem);
    }
    if (queryBytes > roomLeft || calls.at(-1)!.querySets.length === maxQueries) {
      calls.push({ querySets: [], requestBytes: REQUEST_OVERHEAD_BYTES });
      roomLeft = roomInCall;
    }
    const call = calls.at(-1)!;
    call.querySets.push(querySet);
    call.requestBytes += queryBytes;
    roomLeft -= queryBytes;
  }
  return calls;
}

/**
 * Decodes a region's batches from the top of the tree down, and checks each against the one above
 * it. Their answers are taken off the end of `answers`.
 */
async function decodeLastRegion(
  batches: readonly Batch[],
  answers: Answers,
  topDigests: Uint8Array,
): Promise<Decoded> {
  let passed = true;
  let above: { batch: Batch; blocks: Uint8Array[] } | undefined;
  for (const batch of batches.toReversed()) {
    const digests = batch.blocks.map((block, n) => {
      if (!above) return digestsIn(topDigests, 0, block);
      return digestsIn(above.blocks[n]!, above.batch.blocks[n]!.start, block);
    });
    const batchAnswers = answers.map((ofServer) => ofServer.splice(-batch.querySets.length));
    const decoded = await batch.decode(batchAnswers, digests);
    passed &&= decoded.passed;
    above = { batch, blocks: decoded.blocks };
  }
  return { blocks: above!.blocks, passed };
}
