import { UsageError } from "./errors.js";
import type { FileInfo } from "./files/listing.js";
import { Names } from "./files/names.js";
import { type WindowSetting, Windows, windowSizes } from "./files/windows.js";
import { Team } from "./net/team.js";
import { transport } from "./net/transport.js";
import { type ConnectOptions, checkKeys, checkOptions, type Server } from "./options.js";
import { type Block, checkBlock, coveringBlock, trim } from "./schemes/blocks.js";
import { MAX_WANTED } from "./schemes/buckets.js";
import { Version } from "./version.js";

export interface DatasetInfo {
  /** The SHA-256 of the manifest, in hexadecimal. */
  readonly id: string;
  /** The size of the data, without padding. */
  readonly dataBytes: number;
  readonly messageBytes: number;
  readonly messages: number;
}

const BATCH_BYTES = 64 * 2 ** 20;
const BATCH_BLOCKS = 2 ** 14;
// A query for each block holds this much in digits, over all servers.
const PLAIN_BATCH_DIGIT_BYTES = 64 * 2 ** 20;

/** Private, verified reads of one dataset. Calls may overlap, and each needs every server. */
export class Client {
  readonly info: DatasetInfo;
  readonly #team: Team;
  readonly #version: Version;
  readonly #names: Names;

  private constructor(team: Team, version: Version) {
    const { id, dataBytes, messageBytes, messages } = version.manifest;
    this.info = Object.freeze({ id, dataBytes, messageBytes, messages });
    this.#team = team;
    this.#version = version;
    this.#names = new Names(version);
  }

  /** Agrees on a dataset with 2 to 16 servers. */
  static async connect(servers: readonly Server[], options: ConnectOptions = {}): Promise<Client> {
    const settings = checkOptions(options);
    const team = new Team(transport.connectors(servers, settings), settings.timeoutMs);
    try {
      const client = new Client(team, await Version.agree(team, settings));
      // A short pin hides whether names are used, so no query may wait for the index or its parsing.
      const hasShortPin = settings.dataset !== undefined && settings.summarySha256 === undefined;
      if (hasShortPin) await client.#names.index();
      return client;
    } catch (error) {
      team.close();
      throw error;
    }
  }

  /** `count` messages from `start`, less any padding past the data. Servers learn `count`. */
  async retrieve(start: number, count: number): Promise<Uint8Array> {
    return (await this.retrieveMany([start], count))[0]!;
  }

  /** `retrieve` for each start, in batches. Every start is checked before any is sent. */
  async retrieveMany(starts: Iterable<number>, count: number): Promise<Uint8Array[]> {
    const { messageBytes } = this.info;
    const blocks = Array.from(starts, (start) => ({ start, count }));
    return this.#fetch(blocks, (n) => [blocks[n]!.start * messageBytes, count * messageBytes]);
  }

  /** `length` bytes from `offset`, or fewer at the end. Servers learn roughly `length`. */
  async read(offset: number, length: number): Promise<Uint8Array> {
    return (await this.readMany([offset], length))[0]!;
  }

  /** `read` for each offset, in batches. */
  async readMany(offsets: Iterable<number>, length: number): Promise<Uint8Array[]> {
    const all = [...offsets];
    const blocks = all.map((offset) => coveringBlock(this.#version.manifest, offset, length));
    return this.#fetch(blocks, (n) => [all[n]!, length]);
  }

  /** Every file, in the bytewise order of their names. This downloads the index. */
  async files(): Promise<FileInfo[]> {
    return [...(await this.#names.index()).files];
  }

  /** The file of that name, or undefined. Servers learn only that a name was looked up. */
  async stat(name: string): Promise<FileInfo | undefined> {
    return this.#names.stat(name);
  }

  /**
   * A whole file, by a retrieval as long as the largest. With `sizeClass` it is as long as the next
   * power of two, which the servers learn. A name that is no file costs the same, and then fails.
   */
  async readFile(name: string, options: { sizeClass?: boolean } = {}): Promise<Uint8Array> {
    checkKeys("the options", options, ["sizeClass"]);
    const { sizeClass = false } = options;
    if (typeof sizeClass !== "boolean") throw new UsageError("sizeClass must be true or false");
    const { largestFile } = await this.#names.sizes();
    return this.#names.read(name, async (file, power) => {
      const disguise = sizeClass ? Math.min(largestFile, 2 ** power) : largestFile;
      const [data] = await this.#parts(file, [0], disguise);
      return data!;
    });
  }

  /** A cache of windows, whose `stream` reads ranges of files. Servers learn how many are fetched. */
  async windows(window?: WindowSetting): Promise<Windows> {
    const { largestFile } = await this.#names.sizes();
    const sizes = windowSizes(window, this.info, largestFile);
    const fetch = this.#parts.bind(this);
    return new Windows(fetch, this.#names, sizes, window === "adaptive", largestFile);
  }

  /** Drops the connections. Calls in progress, and later ones, fail with `UsageError`. */
  close(): void {
    this.#team.close();
  }

  /**
   * `size` bytes of a file from each start, in one batch. It is the same retrieval, and as much
   * copying, however little of it lies in the file.
   */
  async #parts(file: FileInfo, starts: readonly number[], size: number): Promise<Uint8Array[]> {
    const { manifest } = this.#version;
    const offsets = starts.map((start) => file.offset + Math.min(start, file.size));
    const blocks = offsets.map((offset) => coveringBlock(manifest, offset, size));
    for (const block of blocks) checkBlock(manifest, block);
    // Two windows stay together however long they are.
    const batchSize = Math.max(2, this.#batchSize(blocks));
    const parts: Uint8Array[] = [];
    for (let first = 0; first < blocks.length; first += batchSize) {
      for (const block of await this.#version.fetch(blocks.slice(first, first + batchSize))) {
        const n = parts.length;
        const data = trim(manifest, blocks[n]!, block, offsets[n]!, size);
        const own = Math.min(data.length, Math.max(0, file.size - starts[n]!));
        data.slice(own);
        parts.push(data.slice(0, own));
      }
    }
    return parts;
  }

  #batchSize(blocks: readonly Block[]): number {
    const { manifest } = this.#version;
    const count = blocks[0]?.count ?? 1;
    const limits = [
      BATCH_BYTES / (count * manifest.messageBytes),
      BATCH_BLOCKS,
      MAX_WANTED / count,
    ];
    const size = Math.max(1, Math.floor(Math.min(...limits)));
    if (this.#version.usesBuckets(count, Math.min(size, blocks.length))) return size;
    return Math.min(size, 256, Math.ceil(PLAIN_BATCH_DIGIT_BYTES / manifest.messages));
  }

  async #fetch(blocks: readonly Block[], range: (n: number) => [number, number]) {
    const { manifest } = this.#version;
    for (const block of blocks) checkBlock(manifest, block);
    const size = this.#batchSize(blocks);
    const results: Uint8Array[] = [];
    while (results.length < blocks.length) {
      const first = results.length;
      for (const [n, data] of (
        await this.#version.fetch(blocks.slice(first, first + size))
      ).entries()) {
        results.push(trim(manifest, blocks[first + n]!, data, ...range(first + n)));
      }
    }
    return results;
  }
}
