// Reads that arrive together go out as one batch. Who joins a batch follows from the times of
// arrival and from public sizes alone.
import type { Block } from "../schemes/blocks.js";

const LONE_WAIT_MS = 1;
const QUIET_MS = 4;
const LONGEST_WAIT_MS = 25;

/** How the blocks of one array are retrieved. */
export interface Sender<Result> {
  /** Returns how many of these blocks fit in one batch. */
  blocksPerBatch(blocks: readonly Block[]): number;
  /** Gives a result for each block. The signal fires once no reader wants any of them. */
  send(blocks: readonly Block[], signal: AbortSignal): Promise<Result[]>;
}

interface Read<Result> {
  blocks: readonly Block[];
  resolve(results: Result[]): void;
  reject(reason: unknown): void;
}

interface Group<Result> {
  blockLength: number;
  /** The reads that have not been withdrawn. */
  reads: Set<Read<Result>>;
  openedAt: number;
  timer?: ReturnType<typeof setTimeout>;
  unwanted: AbortController;
}

/** Joins reads of one array that have one block length. They share one verdict. */
export class Joiner<Result> {
  readonly #sender: Sender<Result>;
  /** For each block length, the group that can still be joined. */
  readonly #open = new Map<number, Group<Result>>();
  readonly #underWay = new Set<Group<Result>>();

  constructor(sender: Sender<Result>) {
    this.#sender = sender;
  }

  /**
   * Returns a result for each of a read's blocks, which are of one length and stay in one group.
   * Check them first, since a bad block would fail the whole group. `signal` withdraws this read.
   */
  async join(blocks: readonly Block[], signal?: AbortSignal): Promise<Result[]> {
    signal?.throwIfAborted();
    const group = this.#groupWithRoomFor(blocks);
    const finished = new AbortController();
    try {
      return await new Promise<Result[]>((resolve, reject) => {
        const read = { blocks, resolve, reject };
        const withdraw = () => this.#withdraw(group, read, signal?.reason);
        signal?.addEventListener("abort", withdraw, { signal: finished.signal });
        group.reads.add(read);
        this.#schedule(group);
      });
    } finally {
      finished.abort();
    }
  }

  #groupWithRoomFor(blocks: readonly Block[]): Group<Result> {
    const blockLength = blocks[0]!.count;
    const open = this.#open.get(blockLength);
    if (open) {
      const together = [...blocksOf(open.reads), ...blocks];
      if (together.length <= this.#sender.blocksPerBatch(together)) return open;
      void this.#send(open);
    }
    const group: Group<Result> = {
      blockLength,
      reads: new Set(),
      openedAt: performance.now(),
      unwanted: new AbortController(),
    };
    this.#open.set(blockLength, group);
    return group;
  }

  /** Decides, after an arrival, when the group goes out. */
  #schedule(group: Group<Result>): void {
    const blocks = blocksOf(group.reads);
    if (blocks.length >= this.#sender.blocksPerBatch(blocks)) {
      void this.#send(group);
      return;
    }
    const followsBatch = [...this.#underWay].some((sent) => sent.blockLength === group.blockLength);
    const expectsCompany = group.reads.size > 1 || followsBatch;
    const leftMs = group.openedAt + LONGEST_WAIT_MS - performance.now();
    const waitMs = expectsCompany ? Math.min(QUIET_MS, leftMs) : LONE_WAIT_MS;
    clearTimeout(group.timer);
    group.timer = setTimeout(() => this.#send(group), Math.max(0, waitMs));
  }

  #close(group: Group<Result>): void {
    clearTimeout(group.timer);
    if (this.#open.get(group.blockLength) === group) this.#open.delete(group.blockLength);
  }

  async #send(group: Group<Result>): Promise<void> {
    this.#close(group);
    this.#underWay.add(group);
    const reads = [...group.reads];
    try {
      const results = await this.#sender.send(blocksOf(reads), group.unwanted.signal);
      for (const read of reads) read.resolve(results.splice(0, read.blocks.length));
    } catch (error) {
      for (const read of reads) read.reject(error);
    } finally {
      this.#underWay.delete(group);
    }
  }

  #withdraw(group: Group<Result>, read: Read<Result>, reason: unknown): void {
    read.reject(reason);
    group.reads.delete(read);
    if (group.reads.size > 0) return;
    this.#close(group);
    group.unwanted.abort(reason);
  }
}

function blocksOf(reads: Iterable<{ blocks: readonly Block[] }>): Block[] {
  return [...reads].flatMap((read) => read.blocks);
}
