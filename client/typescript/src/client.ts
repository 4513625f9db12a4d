import { UsageError } from "./errors.js";
import type { FileInfo } from "./files/listing.js";
import { Names, type Reading } from "./files/names.js";
import { WindowPlanner, type WindowSetting } from "./files/window-plan.js";
import { Windows } from "./files/windows.js";
import { deriveLongId, longIdOf } from "./long-id.js";
import { untilAborted } from "./network/attempts.js";
import { ServerPool } from "./network/server-pool.js";
import { transport } from "./network/transport.js";
import {
  type ConnectOptions,
  checkOptions,
  type ReadOptions,
  type Server,
  type Settings,
  signalOf,
} from "./options.js";
import { Table } from "./records/table.js";
import { Retriever } from "./retrieval/retriever.js";
import { noTraffic, type Traffic } from "./retrieval/traffic.js";
import { type Block, checkBlock, coveringBlock, trim } from "./schemes/blocks.js";

export interface DatasetInfo {
  /** The SHA-256 of the manifest, in hexadecimal. */
  readonly id: string;
  /** The size of the data, without padding. */
  readonly dataBytes: number;
  readonly messageBytes: number;
  readonly messages: number;
}

/** One version of the dataset. A call keeps the one that it began with. */
interface View {
  info: DatasetInfo;
  retriever: Retriever;
  names: Names;
  table: Table;
}

/** Private, verified reads of one dataset. Calls may overlap. */
export class Client {
  readonly #pool: ServerPool;
  readonly #settings: Settings;
  readonly #traffic = noTraffic();
  /** Keys the draw of stand-ins, so that no server can predict one. It outlasts a refresh. */
  readonly #standInSecret = String(crypto.getRandomValues(new Uint32Array(8)));
  #view!: View;

  private constructor(pool: ServerPool, settings: Settings) {
    this.#pool = pool;
    this.#settings = settings;
  }

  /** Connects to 2 to 16 servers, and settles on a dataset that they all serve. */
  static async connect(servers: readonly Server[], options: ConnectOptions = {}): Promise<Client> {
    const settings = checkOptions(options);
    const connectors = transport.connectors(servers, settings);
    if (settings.scheme === "keys" && servers.length !== 2) {
      throw new UsageError(`the scheme keys is for two servers, not ${servers.length}: use auto`);
    }
    // Dropping a server would weaken what `shares` promises about collusion.
    const fewestServers = settings.scheme === "shares" ? servers.length : 2;
    const pool = new ServerPool(connectors, fewestServers, settings.timeoutMs);
    const client = new Client(pool, settings);
    try {
      await client.refresh();
      return client;
    } catch (error) {
      pool.close();
      throw error;
    }
  }

  get info(): DatasetInfo {
    return this.#view.info;
  }

  /** The addresses of the servers in use, without those that have been left out. */
  get servers(): string[] {
    return this.#pool.addresses;
  }

  /** The size of a region in bytes, or undefined if blocks are hidden in the whole dataset. */
  get region(): number | undefined {
    return this.#view.retriever.regionInEffect;
  }

  get traffic(): Traffic {
    return { ...this.#traffic };
  }

  /** Moves to the newest version that the servers share. Windows keep the one that they have. */
  async refresh(): Promise<void> {
    const settings = this.#settings;
    this.#pool.forgetReports();
    const retriever = await Retriever.open(this.#pool, settings, this.#traffic);
    const names = new Names(retriever, this.#standInSecret);
    // A short pinned id hides whether names are used, so no query may wait for the index to be
    // downloaded or parsed.
    const hasShortId = settings.dataset !== undefined && settings.summarySha256 === undefined;
    if (hasShortId) await names.index();
    const { id, dataBytes, messageBytes, messages } = retriever.manifest;
    const info = Object.freeze({ id, dataBytes, messageBytes, messages });
    const table = new Table(info, {
      retrieve: retrieve.bind(undefined, retriever),
      retrieveMany: retrieveMany.bind(undefined, retriever),
    });
    this.#view = { info, retriever, names, table };
  }

  /** Returns the id with its summary's hash. With a pinned short id, it comes from the tables. */
  async longId(): Promise<string> {
    const { retriever, names } = this.#view;
    const { manifest, summary } = retriever;
    if (summary) return longIdOf(manifest.id, summary.stored);
    await names.index(); // this checks the index's form
    const digests = await retriever.wholeTable("digests");
    return deriveLongId(manifest, digests, await retriever.wholeTable("index"));
  }

  /** Returns `count` messages from `start`, without padding past the data. Servers learn `count`. */
  async retrieve(start: number, count: number, options: ReadOptions = {}): Promise<Uint8Array> {
    return retrieve(this.#view.retriever, start, count, signalOf(options));
  }

  /** Does `retrieve` for each start, in batches. Every start is checked before any is sent. */
  async retrieveMany(
    starts: Iterable<number>,
    count: number,
    options: ReadOptions = {},
  ): Promise<Uint8Array[]> {
    return retrieveMany(this.#view.retriever, starts, count, signalOf(options));
  }

  /** Returns `length` bytes from `offset`, or fewer at the end. Servers learn roughly `length`. */
  async read(offset: number, length: number, options: ReadOptions = {}): Promise<Uint8Array> {
    const { retriever } = this.#view;
    const block = coveringBlock(retriever.manifest, offset, length);
    const [decoded] = await fetchJoined(retriever, [block], signalOf(options));
    return trim(retriever.manifest, block, decoded!, offset, length);
  }

  /** Does `read` for each offset, in batches. */
  async readMany(
    offsets: Iterable<number>,
    length: number,
    options: ReadOptions = {},
  ): Promise<Uint8Array[]> {
    const { retriever } = this.#view;
    const { manifest } = retriever;
    const offsetList = [...offsets];
    const blocks = offsetList.map((offset) => coveringBlock(manifest, offset, length));
    checkBlocks(retriever, blocks);
    const cut = (decoded: Uint8Array, n: number) =>
      trim(manifest, blocks[n]!, decoded, offsetList[n]!, length);
    return retriever.fetchInBatches(blocks, cut, signalOf(options));
  }

  /**
   * Returns a key's value in a table of records, or undefined if the table does not hold the key.
   * Servers learn neither the key nor whether it is there.
   */
  async lookup(
    key: string | Uint8Array,
    options: ReadOptions = {},
  ): Promise<Uint8Array | undefined> {
    return this.#view.table.lookup(key, signalOf(options));
  }

  /** Does `lookup` for each key, in batches. Servers learn the number of keys, with repeats. */
  async lookupMany(
    keys: Iterable<string | Uint8Array>,
    options: ReadOptions = {},
  ): Promise<(Uint8Array | undefined)[]> {
    return this.#view.table.lookupMany(keys, signalOf(options));
  }

  /** Lists every file, in the bytewise order of their names. This downloads the index. */
  async files(options: ReadOptions = {}): Promise<FileInfo[]> {
    const signal = signalOf(options);
    const index = await untilAborted(this.#view.names.index(), signal);
    return [...index.files];
  }

  /** Returns the file of that name, or undefined. Servers learn only that a name was looked up. */
  async stat(name: string, options: ReadOptions = {}): Promise<FileInfo | undefined> {
    const signal = signalOf(options);
    return untilAborted(this.#view.names.stat(name, signal), signal);
  }

  /**
   * Returns a whole file, by a retrieval as long as the dataset's largest file.
   *
   * With `sizeClass` the retrieval is only as long as the next power of two, which the servers
   * learn. A name that is no file costs the same as a file, and then fails.
   */
  async readFile(
    name: string,
    options: ReadOptions & { sizeClass?: boolean } = {},
  ): Promise<Uint8Array> {
    const signal = signalOf(options, "sizeClass");
    const { sizeClass: showsSizeClass = false } = options;
    if (typeof showsSizeClass !== "boolean") {
      throw new UsageError("sizeClass must be true or false");
    }
    const { retriever, names } = this.#view;
    const { largestFile } = await untilAborted(names.sizes(), signal);
    const fetchFile: Reading<Uint8Array> = async (file, sizeClass) => {
      const shownBytes = showsSizeClass ? Math.min(largestFile, 2 ** sizeClass) : largestFile;
      const parts = await fetchFileParts(retriever, file, [0], shownBytes, signal);
      return parts[0]!;
    };
    return untilAborted(names.read(name, fetchFile, undefined, signal), signal);
  }

  /** Makes a cache of windows, whose `stream` reads ranges of files. Servers can count windows. */
  async windows(window?: WindowSetting | string): Promise<Windows> {
    const { info, retriever, names } = this.#view;
    const { largestFile } = await names.sizes();
    const planner = new WindowPlanner(window, info, largestFile, retriever.regionBytes);
    return new Windows(fetchFileParts.bind(undefined, retriever), names, planner);
  }

  /** Drops the connections. Calls in progress, and later ones, fail with `UsageError`. */
  close(): void {
    this.#pool.close();
  }
}

async function retrieve(
  retriever: Retriever,
  start: number,
  count: number,
  signal?: AbortSignal,
): Promise<Uint8Array> {
  const block = { start, count };
  const [decoded] = await fetchJoined(retriever, [block], signal);
  return withoutPadding(retriever, block, decoded!);
}

async function retrieveMany(
  retriever: Retriever,
  starts: Iterable<number>,
  count: number,
  signal?: AbortSignal,
): Promise<Uint8Array[]> {
  const blocks = Array.from(starts, (start) => ({ start, count }));
  checkBlocks(retriever, blocks);
  const cut = (decoded: Uint8Array, n: number) => withoutPadding(retriever, blocks[n]!, decoded);
  return retriever.fetchInBatches(blocks, cut, signal);
}

/**
 * Retrieves `size` bytes of a file from each start. The retrieval and the copying are the same,
 * however little of a part lies in the file.
 */
async function fetchFileParts(
  retriever: Retriever,
  file: FileInfo,
  starts: readonly number[],
  size: number,
  signal?: AbortSignal,
): Promise<Uint8Array[]> {
  const { manifest } = retriever;
  // Parts go on past the file's end. If they stopped there, their regions would show where it is.
  const bytesToEnd = manifest.dataBytes - file.offset;
  const offsets = starts.map((start) => file.offset + Math.min(start, bytesToEnd));
  const blocks = offsets.map((offset) => coveringBlock(manifest, offset, size));
  const cutToFile = (decoded: Uint8Array, n: number) => {
    const part = trim(manifest, blocks[n]!, decoded, offsets[n]!, size);
    const bytesInFile = Math.min(part.length, Math.max(0, file.size - starts[n]!));
    // This copy is thrown away. With it, the time taken does not show where the file ends.
    part.slice(bytesInFile);
    return part.slice(0, bytesInFile);
  };
  const fetched = await fetchJoined(retriever, blocks, signal);
  return fetched.map(cutToFile);
}

/** Checks one read's blocks, so that its mistake fails no other read, and retrieves them. */
async function fetchJoined(
  retriever: Retriever,
  blocks: readonly Block[],
  signal: AbortSignal | undefined,
): Promise<Uint8Array[]> {
  checkBlocks(retriever, blocks);
  return retriever.fetchJoined(blocks, signal);
}

function checkBlocks({ manifest }: Retriever, blocks: readonly Block[]): void {
  for (const block of blocks) checkBlock(manifest, block);
}

function withoutPadding({ manifest }: Retriever, block: Block, decoded: Uint8Array): Uint8Array {
  const { messageBytes } = manifest;
  return trim(manifest, block, decoded, block.start * messageBytes, block.count * messageBytes);
}
