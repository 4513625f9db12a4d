// Retrievals from one version of a dataset. Every choice here follows from public values alone.
import { create, toBinary } from "@bufbuild/protobuf";
import { equal, hex, sha256, unhex } from "./bytes.js";
import { DatasetError, ServerError, VerificationError, WithdrawnError } from "./errors.js";
import { QuerySchema, RetrieveRequestSchema } from "./gen/pcbr/v1/pcbr_pb.js";
import type { Manifest, TableName } from "./manifest.js";
import { chooseDataset, type Description } from "./net/agreement.js";
import type { Compared, Team } from "./net/team.js";
import type { Settings } from "./options.js";
import type { Block, Shape } from "./schemes/blocks.js";
import { bucketCount, inBuckets, MAX_WANTED, placingMs, TABLES } from "./schemes/buckets.js";
import { type Lot, rowBytes, separately } from "./schemes/compact.js";
import { blockAbove, digestsIn, parseSummary, type Summary, type Tree } from "./summary.js";

// About what the pages of one read or one look-up cost.
const SMALL_TABLE_BYTES = 16 * 2 ** 10;
// Of a server's 128 streams, with room for the other operations that Attempts lets run.
const CALLS_AT_ONCE = 2;

export class Version {
  readonly manifest: Manifest;
  readonly summary: Summary | undefined;
  readonly #team: Team;
  readonly #mayUseBuckets: boolean;
  readonly #tables: Partial<Record<TableName, Promise<Uint8Array>>> = {};
  readonly #spent = { digests: 0, index: 0 };

  #latest: readonly Description[] = [];

  private constructor(team: Team, manifest: Manifest, summary: Summary | undefined, auto: boolean) {
    this.#team = team;
    this.manifest = manifest;
    this.summary = summary;
    this.#mayUseBuckets = auto;
  }

  static async agree(team: Team, { dataset, summarySha256, scheme }: Settings): Promise<Version> {
    const descriptions = await team.run(async ({ descriptions }) => descriptions);
    const manifest = chooseDataset(descriptions, dataset);
    let reported = descriptions.map(({ summaries }) => summaries.get(manifest.id));
    if (summarySha256) {
      const given = reported.filter((stored) => stored !== undefined);
      const hashes = await Promise.all(given.map(async (stored) => hex(await sha256(stored))));
      reported = given.filter((_, n) => hashes[n] === summarySha256);
      if (given.length && !reported.length) {
        const held = [...new Set(hashes)].map((hash) => `${manifest.id}-${hash}`).join(", ");
        throw new DatasetError(
          `the servers have a summary that does not match the long id: they hold ${held}`,
        );
      }
    } else if (dataset) reported = [];
    const [first] = reported;
    const agreed = first && reported.every((other) => other && equal(other, first));
    const summary = agreed ? parseSummary(first, manifest) : undefined;
    const version = new Version(team, manifest, summary, scheme === "auto");
    version.#latest = descriptions;
    if (version.isWhole("digests")) await version.table("digests");
    return version;
  }

  /** Whether that table has taken over from pages, as it does once they have cost as much. */
  isWhole(name: TableName): boolean {
    const { bytes } = this.manifest.tables[name];
    const cheaper = bytes <= Math.max(SMALL_TABLE_BYTES, this.#spent[name]);
    return !this.summary || cheaper || name in this.#tables;
  }

  table(name: TableName): Promise<Uint8Array> {
    this.#tables[name] ??= this.#run(({ replicas }, signal) =>
      replicas[0]!.table(this.manifest, name, signal),
    ).catch((error) => {
      delete this.#tables[name];
      throw error;
    });
    return this.#tables[name];
  }

  /** As the servers were last described. */
  usesBuckets(length: number, count: number): boolean {
    return this.#way(this.#latest, this.manifest, length, count).buckets;
  }

  /** Verified blocks of messages, all of one length, in one round trip. */
  async fetch(blocks: readonly Block[]): Promise<Uint8Array[]> {
    const proved = this.summary && (await this.#paged("digests", this.summary.data, blocks));
    if (proved) return proved;
    const tree = { levels: [this.manifest], top: await this.table("digests") };
    return this.#run((compared, signal) => this.#exchange(compared, signal, tree, blocks));
  }

  /** Verified pages of names, or undefined if the index is the better way. */
  async pagesOfNames(numbers: readonly number[]): Promise<Uint8Array[] | undefined> {
    const blocks = numbers.map((start) => ({ start, count: 1 }));
    return this.summary && this.#paged("index", this.summary.names, blocks);
  }

  /** `Team.run`. If a server has dropped the dataset, the error says what the servers hold now. */
  async #run<Result>(work: (compared: Compared, signal: AbortSignal) => Promise<Result>) {
    try {
      return await this.#team.run(work);
    } catch (error) {
      if (!(error instanceof WithdrawnError)) throw error;
      const latest = await this.#team
        .run(async ({ descriptions }) => descriptions)
        .catch(() => undefined);
      if (latest) chooseDataset(latest, this.manifest.id);
      throw error;
    }
  }

  async #paged(table: TableName, tree: Tree, blocks: readonly Block[]) {
    if (this.isWhole(table)) return undefined;
    return this.#run(async (compared, signal) => {
      const { descriptions } = compared;
      const has = ({ summaries }: Description) =>
        equal(this.summary!.stored, summaries.get(this.manifest.id) ?? new Uint8Array());
      let block = blocks[0]!;
      for (const [height, level] of tree.levels.entries()) {
        if (height) block = blockAbove(block, level);
        const { bytes } = this.#way(descriptions, level, block.count, blocks.length);
        if (level.array) this.#spent[table] += bytes;
      }
      if (this.isWhole(table) || !descriptions.every(has)) return undefined;
      return this.#exchange(compared, signal, tree, blocks);
    });
  }

  /** Weighs the servers' work and the bytes moved, with a byte on the wire as 100 that are read. */
  #way(descriptions: readonly Description[], shape: Shape, length: number, count: number) {
    const servers = descriptions.length;
    const up = servers * Math.ceil((shape.messages * Math.ceil(Math.log2(servers))) / 8);
    const row = servers * rowBytes(shape, servers);
    const apart = count * (up + length * row);
    const rows = TABLES * bucketCount(Math.min(shape.messages, count * length));
    const together = TABLES * up + rows * row;
    const lone = 1.2 / servers;
    const scans = Math.min(count * lone, 1.3 * Math.ceil(count / 256) + 0.04 * count);
    const saved = (scans - TABLES * lone) * shape.messages * shape.messageBytes;
    const gain = saved + 100 * (apart - together) + (count - TABLES) * 2 ** 21;
    const buckets =
      this.#mayUseBuckets &&
      descriptions.every(({ hasBuckets }) => hasBuckets) &&
      count * length <= MAX_WANTED &&
      count > 1 &&
      gain > 25e6 * placingMs(count * length);
    return { buckets, bytes: buckets ? together : apart };
  }

  async #exchange(compared: Compared, signal: AbortSignal, tree: Tree, wanted: readonly Block[]) {
    const { descriptions } = compared;
    chooseDataset(descriptions, this.manifest.id);
    this.#latest = descriptions;
    const lots: Lot[] = [];
    for (const level of tree.levels) {
      const blocks = lots.at(-1)?.blocks.map((block) => blockAbove(block, level)) ?? wanted;
      const { buckets } = this.#way(descriptions, level, blocks[0]!.count, blocks.length);
      lots.push(await (buckets ? inBuckets : separately)(level, descriptions.length, blocks));
    }
    const answers = await this.#send(compared, signal, lots);
    // From the top down, and one verdict over all: no level's fault may stand out.
    let passed = true;
    let above: { pages: Uint8Array[]; lot: Lot } | undefined;
    for (const lot of lots.toReversed()) {
      const digests = lot.blocks.map((block, n) =>
        digestsIn(above?.pages[n] ?? tree.top, above?.lot.blocks[n]?.start ?? 0, block),
      );
      const own = answers.map((each) => each.splice(-lot.asks.length));
      const opened = await lot.open(own, digests);
      passed &&= opened.passed;
      above = { pages: opened.blocks, lot };
    }
    if (passed) return above!.pages;
    throw new VerificationError("the answers failed verification: a server sent wrong bytes");
  }

  /** Each server's answer to each query, over as many calls as the servers' limits need. */
  async #send({ replicas, descriptions }: Compared, signal: AbortSignal, lots: readonly Lot[]) {
    const strict = descriptions.reduce((a, b) => (b.maxRequestBytes < a.maxRequestBytes ? b : a));
    const mostQueries = Math.min(1024, ...descriptions.map(({ maxQueries }) => maxQueries));
    const calls: Lot["asks"][number][][] = [];
    let room = 0;
    for (const ask of lots.flatMap(({ asks }) => asks)) {
      const size = toBinary(QuerySchema, create(QuerySchema, ask.queries[0])).length + 5;
      if (size > room || calls.at(-1)!.length === mostQueries) {
        calls.push([]);
        room = Math.min(strict.maxRequestBytes, 2 ** 24) - 34;
        const problem = `takes requests of ${strict.maxRequestBytes} bytes, not ${size + 34}`;
        if (size > room) throw new ServerError(strict.server, problem);
      }
      calls.at(-1)!.push(ask);
      room -= size;
    }
    const datasetId = unhex(this.manifest.id);
    const answers: Uint8Array[][] = replicas.map(() => []);
    for (let first = 0; first < calls.length; first += CALLS_AT_ONCE) {
      const some = calls.slice(first, first + CALLS_AT_ONCE);
      const asking = replicas.map(async (replica, server) => {
        const own = some.map((call) => {
          const queries = call.map((ask) => ask.queries[server]!);
          const sizes = call.map((ask) => ask.answerBytes);
          return replica.answer(
            create(RetrieveRequestSchema, { datasetId, queries }),
            sizes,
            signal,
          );
        });
        answers[server]!.push(...(await Promise.all(own)).flat());
      });
      await Promise.all(asking);
    }
    return answers;
  }
}
