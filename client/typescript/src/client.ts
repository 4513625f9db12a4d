import { UsageError } from "./errors.js";
import type { FileInfo } from "./files/listing.js";
import { Names } from "./files/names.js";
import { WindowPlanner, type WindowSetting } from "./files/window-plan.js";
import { Windows } from "./files/windows.js";
import { ServerPool } from "./network/server-pool.js";
import { transport } from "./network/transport.js";
import { type ConnectOptions, checkKeys, checkOptions, type Server } from "./options.js";
import { Retriever } from "./retrieval/retriever.js";
import { type Block, checkBlock, coveringBlock, trim } from "./schemes/blocks.js";

export interface DatasetInfo {
  /** The SHA-256 of the manifest, in hexadecimal. */
  readonly id: string;
  /** The size of the data, without padding. */
  readonly dataBytes: number;
  readonly messageBytes: number;
  readonly messages: number;
}

/** Private, verified reads of one dataset. Calls may overlap, and each needs every server. */
export class Client {
  readonly info: DatasetInfo;
  readonly #pool: ServerPool;
  readonly #retriever: Retriever;
  readonly #names: Names;

  private constructor(pool: ServerPool, retriever: Retriever) {
    const { id, dataBytes, messageBytes, messages } = retriever.manifest;
    this.info = Object.freeze({ id, dataBytes, messageBytes, messages });
    this.#pool = pool;
    this.#retriever = retriever;
    this.#names = new Names(retriever);
  }

  /** Connects to 2 to 16 servers, and settles on a dataset that they all serve. */
  static async connect(servers: readonly Server[], options: ConnectOptions = {}): Promise<Client> {
    const settings = checkOptions(options);
    const pool = new ServerPool(transport.connectors(servers, settings), settings.timeoutMs);
    try {
      const retriever = await Retriever.open(pool, settings);
      const client = new Client(pool, retriever);
      // A short pinned id hides whether names are used, so no query may wait for the index to be
      // downloaded or parsed.
      const hasShortId = settings.dataset !== undefined && settings.summarySha256 === undefined;
      if (hasShortId) await client.#names.index();
      return client;
    } catch (error) {
      pool.close();
      throw error;
    }
  }

  /** Returns `count` messages from `start`, without padding past the data. Servers learn `count`. */
  async retrieve(start: number, count: number): Promise<Uint8Array> {
    const { manifest } = this.#retriever;
    const block = { start, count };
    const [decoded] = await this.#fetchJoined([block]);
    const offset = start * manifest.messageBytes;
    return trim(manifest, block, decoded!, offset, count * manifest.messageBytes);
  }

  /** Does `retrieve` for each start, in batches. Every start is checked before any is sent. */
  async retrieveMany(starts: Iterable<number>, count: number): Promise<Uint8Array[]> {
    const { manifest } = this.#retriever;
    const blocks = Array.from(starts, (start) => ({ start, count }));
    return this.#fetchInBatches(blocks, (decoded, n) => {
      const block = blocks[n]!;
      const offset = block.start * manifest.messageBytes;
      return trim(manifest, block, decoded, offset, count * manifest.messageBytes);
    });
  }

  /** Returns `length` bytes from `offset`, or fewer at the end. Servers learn roughly `length`. */
  async read(offset: number, length: number): Promise<Uint8Array> {
    const { manifest } = this.#retriever;
    const block = coveringBlock(manifest, offset, length);
    const [decoded] = await this.#fetchJoined([block]);
    return trim(manifest, block, decoded!, offset, length);
  }

  /** Does `read` for each offset, in batches. */
  async readMany(offsets: Iterable<number>, length: number): Promise<Uint8Array[]> {
    const { manifest } = this.#retriever;
    const offsetList = [...offsets];
    const blocks = offsetList.map((offset) => coveringBlock(manifest, offset, length));
    return this.#fetchInBatches(blocks, (decoded, n) =>
      trim(manifest, blocks[n]!, decoded, offsetList[n]!, length),
    );
  }

  /** Lists every file, in the bytewise order of their names. This downloads the index. */
  async files(): Promise<FileInfo[]> {
    const index = await this.#names.index();
    return [...index.files];
  }

  /** Returns the file of that name, or undefined. Servers learn only that a name was looked up. */
  async stat(name: string): Promise<FileInfo | undefined> {
    return this.#names.stat(name);
  }

  /**
   * Returns a whole file, by a retrieval as long as the dataset's largest file.
   *
   * With `sizeClass` the retrieval is only as long as the next power of two, which the servers
   * learn. A name that is no file costs the same as a file, and then fails.
   */
  async readFile(name: string, options: { sizeClass?: boolean } = {}): Promise<Uint8Array> {
    checkKeys("the options", options, ["sizeClass"]);
    const { sizeClass: showsSizeClass = false } = options;
    if (typeof showsSizeClass !== "boolean")
      throw new UsageError("sizeClass must be true or false");
    const { largestFile } = await this.#names.sizes();
    return this.#names.read(name, async (file, sizeClass) => {
      const shownBytes = showsSizeClass ? Math.min(largestFile, 2 ** sizeClass) : largestFile;
      const parts = await this.#fetchFileParts(file, [0], shownBytes);
      return parts[0]!;
    });
  }

  /** Makes a cache of windows, whose `stream` reads ranges of files. Servers can count windows. */
  async windows(window?: WindowSetting): Promise<Windows> {
    const { largestFile } = await this.#names.sizes();
    const planner = new WindowPlanner(window, this.info, largestFile);
    return new Windows(this.#fetchFileParts.bind(this), this.#names, planner);
  }

  /** Drops the connections. Calls in progress, and later ones, fail with `UsageError`. */
  close(): void {
    this.#pool.close();
  }

  /**
   * Retrieves `size` bytes of a file from each start. The retrieval and the copying are the same,
   * however little of a part lies in the file.
   */
  async #fetchFileParts(
    file: FileInfo,
    starts: readonly number[],
    size: number,
  ): Promise<Uint8Array[]> {
    const { manifest } = this.#retriever;
    const offsets = starts.map((start) => file.offset + Math.min(start, file.size));
    const blocks = offsets.map((offset) => coveringBlock(manifest, offset, size));
    const cutToFile = (decoded: Uint8Array, n: number) => {
      const part = trim(manifest, blocks[n]!, decoded, offsets[n]!, size);
      const bytesInFile = Math.min(part.length, Math.max(0, file.size - starts[n]!));
      // This copy is thrown away. With it, the time taken does not show where the file ends.
      part.slice(bytesInFile);
      return part.slice(0, bytesInFile);
    };
    const fetched = await this.#fetchJoined(blocks);
    return fetched.map(cutToFile);
  }

  /** Checks one read's blocks, so that its mistake fails no other read, and retrieves them. */
  async #fetchJoined(blocks: readonly Block[]): Promise<Uint8Array[]> {
    for (const block of blocks) checkBlock(this.#retriever.manifest, block);
    return this.#retriever.fetchJoined(blocks);
  }

  /** Checks all blocks, retrieves them a batch at a time, and keeps what `cut` takes of block n. */
  async #fetchInBatches(
    blocks: readonly Block[],
    cut: (decoded: Uint8Array, n: number) => Uint8Array,
  ): Promise<Uint8Array[]> {
    for (const block of blocks) checkBlock(this.#retriever.manifest, block);
    return this.#retriever.fetchInBatches(blocks, cut);
  }
}
