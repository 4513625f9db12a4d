import type { FileInfo } from "./listing.js";
import { SharedRetrieval } from "./shared-retrieval.js";

/** Retrieves `size` bytes of a file from each start, together. */
export type Fetch = (
  file: FileInfo,
  starts: number[],
  size: number,
  signal?: AbortSignal,
) => Promise<Uint8Array[]>;

/** Where a window lies in its file. It may reach past the file's end. */
export interface Span {
  start: number;
  size: number;
}

interface CachedWindow extends Span {
  fileKey: string;
  data: Promise<Uint8Array>;
  retrieval: SharedRetrieval<Uint8Array[]>;
}

const MAX_BYTES = 64 * 2 ** 20;
const MAX_WINDOWS = 1024;
// The window being read and the one ahead of it stay, however long they are.
const MIN_WINDOWS = 2;

export function endOf(span: Span): number {
  return span.start + span.size;
}

function isOfFile(window: CachedWindow, fileKey: string): boolean {
  return window.fileKey === fileKey && !window.retrieval.isAborted;
}

/** The latest used windows, in memory or on their way. Readers of one window share its retrieval. */
export class WindowCache {
  readonly #fetch: Fetch;
  /** The latest used come last. */
  #windows: CachedWindow[] = [];

  constructor(fetch: Fetch) {
    this.#fetch = fetch;
  }

  /** Returns the longest window that holds that byte of the file. */
  holding(fileKey: string, position: number): Span | undefined {
    const ofFile = this.#windows.filter((window) => isOfFile(window, fileKey));
    const holders = ofFile.filter((window) => window.start <= position && position < endOf(window));
    holders.sort((one, other) => other.size - one.size);
    return holders[0];
  }

  has(fileKey: string, span: Span): boolean {
    return this.#find(fileKey, span) !== undefined;
  }

  /**
   * Returns the bytes of each span. Those that are missing go out at once, grouped by size. Their
   * retrieval ends early if the signals of all who claimed them fire.
   */
  claim(
    fileKey: string,
    file: FileInfo,
    spans: readonly Span[],
    signal?: AbortSignal,
  ): Promise<Uint8Array>[] {
    signal?.throwIfAborted();
    const missing = spans.filter((span) => !this.#find(fileKey, span));
    for (const size of new Set(missing.map((span) => span.size))) {
      const starts = missing.filter((span) => span.size === size).map((span) => span.start);
      this.#startFetching(fileKey, file, starts, size);
    }
    const claimed = spans.map((span) => this.#find(fileKey, span)!);
    for (const window of claimed) window.retrieval.keepFor(signal);
    this.#markUsed(claimed);
    this.#evict();
    return claimed.map((window) => window.data);
  }

  #startFetching(fileKey: string, file: FileInfo, starts: number[], size: number): void {
    const retrieval = new SharedRetrieval((signal) => this.#fetch(file, starts, size, signal));
    for (const [n, start] of starts.entries()) {
      const data = retrieval.result.then((parts) => parts[n]!);
      const window = { fileKey, start, size, data, retrieval };
      window.data.catch(() => this.#drop(window));
      this.#windows.push(window);
    }
  }

  #find(fileKey: string, { start, size }: Span): CachedWindow | undefined {
    return this.#windows.find(
      (window) => window.start === start && window.size === size && isOfFile(window, fileKey),
    );
  }

  #markUsed(windows: readonly CachedWindow[]): void {
    const used = new Set(windows);
    const others = this.#windows.filter((window) => !used.has(window));
    this.#windows = [...others, ...used];
  }

  #drop(dropped: CachedWindow): void {
    this.#windows = this.#windows.filter((window) => window !== dropped);
  }

  #evict(): void {
    let bytes = this.#windows.reduce((sum, window) => sum + window.size, 0);
    while (this.#windows.length > MIN_WINDOWS) {
      if (bytes <= MAX_BYTES && this.#windows.length <= MAX_WINDOWS) return;
      const oldest = this.#windows.shift()!;
      bytes -= oldest.size;
    }
  }
}
