import { equal } from "../bytes.js";
import { WithdrawnError } from "../errors.js";
import type { Manifest, TableName } from "../manifest.js";
import { untilAborted } from "../network/attempts.js";
import { chooseDataset, type ServerReport } from "../network/comparison.js";
import type { ServerGroup, ServerPool, Work } from "../network/server-pool.js";
import type { Settings } from "../options.js";
import type { Block, Shape } from "../schemes/blocks.js";
import { Grid } from "../schemes/regions.js";
import type { Summary, Tree } from "../summary.js";
import type { Batch } from "./batch.js";
import { BucketBatch } from "./bucket-batch.js";
import { Joiner } from "./joiner.js";
import {
  checkExtentLimits,
  inCallersOrder,
  type Level,
  layOut,
  type RegionLayout,
} from "./layout.js";
import { Planner } from "./planning.js";
import { RoundTrip } from "./round-trip.js";
import { SeparateBatch } from "./separate-batch.js";
import type { Traffic } from "./traffic.js";
import { trustedSummary } from "./trust.js";

/** The settings of the clients that have warned of a server without regions. */
const warnedOfOldServer = new WeakSet<Settings>();

// This is about what the proof pages of one read cost, or the name pages of one look-up.
const SMALL_TABLE_BYTES = 16 * 2 ** 10;

/** Takes what the caller wants of block number `n`. */
type Cut = (decoded: Uint8Array, n: number) => Uint8Array;

/** Blocks of one length to retrieve, how to plan them, and what cancels them. */
interface Wanted {
  blocks: readonly Block[];
  planner: Planner;
  signal: AbortSignal | undefined;
}

/**
 * Makes the retrievals from one version of a dataset.
 *
 * With a summary it retrieves proof pages and name pages, until those have cost as much as the
 * digests or the index. From then on it uses that whole table. Every choice here follows from
 * public values alone.
 */
export class Retriever {
  readonly manifest: Manifest;
  readonly summary: Summary | undefined;
  /** The region size that the caller asked for. Nothing that a server says changes it. */
  readonly regionBytes: number | undefined;
  readonly #pool: ServerPool;
  readonly #settings: Settings;
  readonly #traffic: Traffic;
  readonly #planner: Planner;
  readonly #plannerOfJoined: Planner;
  readonly #wholeTables = new Map<TableName, Promise<Uint8Array>>();
  /** For each whole table, the traffic that has gone on pages in its place. */
  readonly #bytesSpentOnPages = { digests: 0, index: 0 };
  #latestReports: readonly ServerReport[] = [];
  readonly #dataJoiner = new Joiner<Uint8Array>({
    blocksPerBatch: (blocks) => this.#blocksPerBatch(this.#plannerOfJoined, this.manifest, blocks),
    // Two windows stay in one batch however long they are, so that a short range is never split.
    send: (blocks, signal) =>
      this.#fetchInBatches({ blocks, planner: this.#plannerOfJoined, signal }, (block) => block, 2),
  });
  readonly #namePageJoiner = new Joiner<Uint8Array | undefined>({
    blocksPerBatch: (blocks) =>
      this.#blocksPerBatch(this.#plannerOfJoined, this.summary!.names.levels[0]!, blocks),
    send: async (blocks, signal) => {
      const wanted = { blocks, planner: this.#plannerOfJoined, signal };
      const pages = await this.#fetchWithProofs("index", this.summary!.names, wanted);
      return blocks.map((_, n) => pages?.[n]);
    },
  });

  private constructor(
    pool: ServerPool,
    settings: Settings,
    traffic: Traffic,
    manifest: Manifest,
    summary: Summary | undefined,
  ) {
    const { scheme, regionBytes } = settings;
    this.#pool = pool;
    this.#settings = settings;
    this.#traffic = traffic;
    this.#planner = new Planner(scheme);
    // Under `shares`, single reads are the way to avoid buckets, so joined ones use none.
    const joinedMayUseBuckets = scheme === "auto";
    this.#plannerOfJoined = new Planner(scheme, joinedMayUseBuckets);
    this.manifest = manifest;
    this.summary = summary;
    this.regionBytes = regionBytes;
  }

  /** Compares the servers, and settles on a dataset and on the summary to trust. */
  static async open(pool: ServerPool, settings: Settings, traffic: Traffic): Promise<Retriever> {
    const reports = await pool.reports(settings.dataset);
    const manifest = chooseDataset(reports, settings.dataset);
    const summary = await trustedSummary(reports, manifest, settings);
    if (settings.scheme === "keys" && !reports.every((report) => report.hasKeys)) {
      console.warn("pcbr: a server is too old for the scheme keys, so compact takes its place");
    }
    const retriever = new Retriever(pool, settings, traffic, manifest, summary);
    retriever.#noteReports(reports);
    if (retriever.#usesWholeTable("digests")) await retriever.wholeTable("digests");
    return retriever;
  }

  /** The region size that was asked for, unless a server is too old for regions. */
  get regionInEffect(): number | undefined {
    return this.#regionFor(this.#latestReports);
  }

  /** Returns the digests or the index. It is downloaded once, and again only after a failure. */
  wholeTable(name: TableName): Promise<Uint8Array> {
    const existing = this.#wholeTables.get(name);
    if (existing) return existing;
    const download: Work<Uint8Array> = async (group, signal) => {
      const content = await group.replicas[0]!.table(this.manifest, name, signal);
      this.#traffic.tableBytes += content.length;
      return content;
    };
    const table = this.#run(download).catch((error) => {
      this.#wholeTables.delete(name);
      throw error;
    });
    this.#wholeTables.set(name, table);
    return table;
  }

  /** Retrieves one read's blocks with those of other reads. The caller checks their bounds. */
  fetchJoined(blocks: readonly Block[], signal?: AbortSignal): Promise<Uint8Array[]> {
    return this.#dataJoiner.join(blocks, signal);
  }

  /**
   * Retrieves checked blocks of one length, a batch at a time, and keeps what `cut` takes of block
   * n. Where the whole dataset costs less, it cuts them from that, so blocks may share memory.
   */
  fetchInBatches(blocks: readonly Block[], cut: Cut, signal?: AbortSignal): Promise<Uint8Array[]> {
    return this.#fetchInBatches({ blocks, planner: this.#planner, signal }, cut, 1);
  }

  /** Retrieves and verifies name pages. Returns undefined if the index should be used instead. */
  async fetchNamePages(
    pageNumbers: readonly number[],
    signal?: AbortSignal,
  ): Promise<Uint8Array[] | undefined> {
    if (this.#usesWholeTable("index")) return undefined;
    const blocks = pageNumbers.map((start) => ({ start, count: 1 }));
    const pages = await this.#namePageJoiner.join(blocks, signal);
    return pages.every((page) => page !== undefined) ? pages : undefined;
  }

  async #fetchInBatches(wanted: Wanted, cut: Cut, minBatchBlocks: number): Promise<Uint8Array[]> {
    const { blocks, planner } = wanted;
    if (blocks.length === 0) return [];
    const { manifest } = this;
    const { count } = blocks[0]!;
    const mayTakeWhole = this.regionBytes === undefined;
    if (mayTakeWhole && planner.prefersWhole(this.#latestReports, manifest, count, blocks.length)) {
      const everything = { start: 0, count: manifest.messages };
      const [whole] = await this.#fetchBatch({ ...wanted, blocks: [everything] });
      return blocks.map(({ start }, n) => {
        const offset = start * manifest.messageBytes;
        return cut(whole!.subarray(offset, offset + count * manifest.messageBytes), n);
      });
    }
    const batchBlocks = Math.max(minBatchBlocks, this.#blocksPerBatch(planner, manifest, blocks));
    const results: Uint8Array[] = [];
    for (let first = 0; first < blocks.length; first += batchBlocks) {
      const batch = { ...wanted, blocks: blocks.slice(first, first + batchBlocks) };
      const fetched = await this.#fetchBatch(batch);
      for (const [n, decoded] of fetched.entries()) results.push(cut(decoded, first + n));
    }
    return results;
  }

  /** Returns how many of these blocks go in one batch, by the latest comparison. */
  #blocksPerBatch(planner: Planner, shape: Shape, blocks: readonly Block[]): number {
    const reports = this.#latestReports;
    const { count } = blocks[0]!;
    const { widestExtent } = this.#gridOf(reports, shape, count);
    return planner.blocksPerBatch(reports, widestExtent, count, blocks.length);
  }

  #noteReports(reports: readonly ServerReport[]): void {
    this.#latestReports = reports;
    if (this.regionInEffect === this.regionBytes || warnedOfOldServer.has(this.#settings)) return;
    warnedOfOldServer.add(this.#settings);
    console.warn("pcbr: a server is too old for regions, so queries cover the whole dataset");
  }

  #regionFor(reports: readonly ServerReport[]): number | undefined {
    return reports.every((report) => report.hasExtents) ? this.regionBytes : undefined;
  }

  /** Only the data has regions. A name page's region would show bits of the name's hash. */
  #gridOf(reports: readonly ServerReport[], shape: Shape, blockLength: number): Grid {
    const regionBytes = isMessageArray(shape) ? this.#regionFor(reports) : undefined;
    return new Grid(shape, regionBytes, blockLength);
  }

  #layOut(reports: readonly ServerReport[], tree: Tree, blocks: readonly Block[]): RegionLayout[] {
    const array = tree.levels[0]!;
    const grid = this.#gridOf(reports, array, blocks[0]!.count);
    if (isMessageArray(array)) checkExtentLimits(grid, reports);
    return layOut(tree, grid, blocks);
  }

  /** Retrieves and verifies blocks of messages, all of one length, in one round trip. */
  async #fetchBatch(wanted: Wanted): Promise<Uint8Array[]> {
    let fetched =
      this.summary && (await this.#fetchWithProofs("digests", this.summary.data, wanted));
    if (!fetched) {
      const top = await untilAborted(this.wholeTable("digests"), wanted.signal);
      const tree = { levels: [this.manifest], top };
      const work: Work<Uint8Array[]> = (group, signal) =>
        this.#tryFetch(group, signal, tree, wanted);
      fetched = await this.#run(work, wanted.signal);
    }
    for (const block of fetched) this.#traffic.retrievedBytes += block.length;
    return fetched;
  }

  #usesWholeTable(name: TableName): boolean {
    if (!this.summary || this.#wholeTables.has(name)) return true;
    const worthwhileBytes = Math.max(SMALL_TABLE_BYTES, this.#bytesSpentOnPages[name]);
    return this.manifest.tables[name].bytes <= worthwhileBytes;
  }

  /** Runs `work` on the pool. If a server has dropped the dataset, the error says what each holds. */
  async #run<Result>(work: Work<Result>, signal?: AbortSignal): Promise<Result> {
    try {
      return await this.#pool.run(work, this.manifest.id, signal);
    } catch (error) {
      if (error instanceof WithdrawnError) {
        const reports = await this.#pool.reports().catch(() => undefined);
        if (reports) this.#checkStillServed(reports);
      }
      throw error;
    }
  }

  #checkStillServed(reports: readonly ServerReport[]): void {
    chooseDataset(reports, this.manifest.id);
  }

  /** Retrieves blocks with their proof pages. Returns undefined if `table` should be used instead. */
  async #fetchWithProofs(
    table: TableName,
    tree: Tree,
    wanted: Wanted,
  ): Promise<Uint8Array[] | undefined> {
    if (this.#usesWholeTable(table)) return undefined;
    return this.#run(async (group, signal) => {
      this.#bytesSpentOnPages[table] += this.#costOfPages(group.reports, tree, wanted);
      if (this.#usesWholeTable(table)) return undefined;
      if (!group.reports.every((report) => this.#hasOurSummary(report))) return undefined;
      return this.#tryFetch(group, signal, tree, wanted);
    }, wanted.signal);
  }

  #hasOurSummary(report: ServerReport): boolean {
    const theirs = report.summaries.get(this.manifest.id);
    return theirs !== undefined && equal(this.summary!.stored, theirs);
  }

  /** Returns the traffic for the blocks' proof pages and name pages, which a whole table saves. */
  #costOfPages(reports: readonly ServerReport[], tree: Tree, wanted: Wanted): number {
    const levels = this.#layOut(reports, tree, wanted.blocks).flatMap((region) => region.levels);
    let wireBytes = 0;
    for (const { extent, blocks } of levels) {
      if (isMessageArray(extent)) continue;
      wireBytes += wanted.planner.plan(reports, extent, blocks[0]!.count, blocks.length).wireBytes;
    }
    return wireBytes;
  }

  /** Makes one try: a batch with new randomness for each level of each region, sent together. */
  async #tryFetch(
    group: ServerGroup,
    signal: AbortSignal,
    tree: Tree,
    wanted: Wanted,
  ): Promise<Uint8Array[]> {
    const { reports } = group;
    this.#checkStillServed(reports);
    this.#noteReports(reports);

    const regions = this.#layOut(reports, tree, wanted.blocks);
    const batchesByRegion: Batch[][] = [];
    for (const { levels } of regions) {
      const batches: Batch[] = [];
      for (const level of levels) batches.push(await createBatch(reports, wanted.planner, level));
      batchesByRegion.push(batches);
      signal.throwIfAborted();
    }
    const roundTrip = new RoundTrip(group, this.manifest.id, signal, this.#traffic);
    const fetched = await roundTrip.run(batchesByRegion, tree.top);
    return inCallersOrder(regions, fetched);
  }
}

function isMessageArray(shape: Shape): boolean {
  return !shape.array;
}

function createBatch(
  reports: readonly ServerReport[],
  planner: Planner,
  { extent, blocks }: Level,
): Promise<Batch> {
  const scheme = planner.scheme(reports);
  const plan = planner.plan(reports, extent, blocks[0]!.count, blocks.length);
  if (plan.usesBuckets) return BucketBatch.create(extent, scheme, blocks);
  return SeparateBatch.create(extent, scheme, blocks);
}
