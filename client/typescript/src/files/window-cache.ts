// The latest used windows, fetched or on their way. Whoever wants the same one shares its retrieval.
import type { FileInfo } from "./listing.js";

/** Retrieves `size` bytes of a file from each start, in one batch. */
export type Fetch = (file: FileInfo, starts: number[], size: number) => Promise<Uint8Array[]>;

/** Where a window lies in its file. It may reach past the file's end. */
export interface Span {
  start: number;
  size: number;
}

interface Window extends Span {
  /** Stands for the file. */
  key: string;
  data: Promise<Uint8Array>;
}

const CACHE_BYTES = 64 * 2 ** 20;
const CACHE_WINDOWS = 1024;

export const endOf = (span: Span): number => span.start + span.size;

export class WindowCache {
  readonly #fetch: Fetch;
  /** The latest used come last. */
  #held: Window[] = [];

  constructor(fetch: Fetch) {
    this.#fetch = fetch;
  }

  /** The longest window that holds that byte of the file. */
  holding(key: string, position: number): Span | undefined {
    return this.#held
      .filter((each) => each.key === key && each.start <= position && position < endOf(each))
      .sort((one, other) => other.size - one.size)[0];
  }

  /** The bytes of each span. Those that are not held go out at once, in a batch for each size. */
  claim(key: string, file: FileInfo, spans: readonly Span[]): Promise<Uint8Array>[] {
    const missing = spans.filter((span) => !this.#find(key, span));
    for (const size of new Set(missing.map((span) => span.size))) {
      const starts = missing.filter((span) => span.size === size).map((span) => span.start);
      const batch = this.#fetch(file, starts, size);
      for (const [n, start] of starts.entries()) {
        const window = { key, start, size, data: batch.then((parts) => parts[n]!) };
        window.data.catch(() => this.#drop(window));
        this.#held.push(window);
      }
    }
    const claimed = spans.map((span) => this.#find(key, span)!);
    for (const window of claimed) {
      this.#drop(window);
      this.#held.push(window);
    }
    this.#evict();
    return claimed.map((window) => window.data);
  }

  #find(key: string, { start, size }: Span): Window | undefined {
    return this.#held.find(
      (each) => each.key === key && each.start === start && each.size === size,
    );
  }

  #drop(window: Window): void {
    this.#held = this.#held.filter((each) => each !== window);
  }

  /** Two windows stay however long they are: the one being read, and the one ahead. */
  #evict(): void {
    let bytes = this.#held.reduce((sum, each) => sum + each.size, 0);
    while (this.#held.length > (bytes > CACHE_BYTES ? 2 : CACHE_WINDOWS)) {
      bytes -= this.#held.shift()!.size;
    }
  }
}
