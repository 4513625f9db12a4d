// Ranges of files, fetched in windows. docs/files.md has the rules, which are the Python client's.
import { UsageError } from "../errors.js";
import { checkIntegers } from "../schemes/blocks.js";
import type { FileInfo } from "./listing.js";

export type WindowSetting = number | "adaptive" | undefined;
type Fetch = (file: FileInfo, start: number, size: number) => Promise<Uint8Array>;

interface Window {
  file: FileInfo;
  start: number;
  size: number;
  data: Promise<Uint8Array>;
}

const sameFile = (a: FileInfo, b: FileInfo) => a.name === b.name && a.offset === b.offset;

const TOP_BYTES = 4 * 2 ** 20;
const CACHE_BYTES = 64 * 2 ** 20;
const CACHE_WINDOWS = 1024;

/** The lengths that windows can have: one, or a ladder. */
export function windowSizes(
  window: WindowSetting,
  { dataBytes, messageBytes }: { dataBytes: number; messageBytes: number },
  largestFile: number,
): number[] {
  if (window === "adaptive") {
    const top = Math.min(largestFile, Math.max(messageBytes, TOP_BYTES));
    const sizes = [Math.min(top, messageBytes)];
    while (sizes.at(-1)! < top) sizes.push(Math.min(top, 4 * sizes.at(-1)!));
    return sizes;
  }
  const share = Math.min(Math.max(Math.floor(dataBytes / 128), 2 ** 16), 2 ** 25);
  const size = window ?? Math.min(largestFile, Math.max(messageBytes, share));
  if (Number.isInteger(size) && size >= 1 && size <= 2 ** 26) return [size];
  throw new UsageError('window must be 1 to 2^26 bytes, or "adaptive"');
}

export class Windows {
  readonly #fetch: Fetch;
  readonly #sizes: readonly number[];
  readonly #adaptive: boolean;
  readonly #largestFile: number;
  /** The latest used come last. */
  #held: Window[] = [];

  constructor(fetch: Fetch, sizes: readonly number[], adaptive: boolean, largestFile: number) {
    this.#fetch = fetch;
    this.#sizes = sizes;
    this.#adaptive = adaptive;
    this.#largestFile = largestFile;
  }

  /**
   * The bytes from `start`, a window at a time, and only as they are asked for. `length` is as the
   * reader gave it, whatever the file's size. From past the end it fetches what the largest file
   * would need, and yields nothing. An empty file passes for a small one.
   */
  async *stream(file: FileInfo, start: number, length?: number): AsyncGenerator<Uint8Array> {
    if (typeof file?.size !== "number") throw new UsageError("give a file that stat has found");
    checkIntegers({ start, length: length ?? 0 });
    const stop = Math.min(start + (length ?? file.size), file.size);
    const last =
      start < file.size || !start ? stop : Math.min(start + (length ?? 0), this.#largestFile);
    let { window, running } = this.#first(file, start, length ?? 1);
    for (;;) {
      const end = window.start + window.size;
      const next = () => this.#claim(file, end, this.#above(window.size));
      if (running) next();
      const data = await window.data;
      const piece = data.subarray(
        Math.max(0, start - window.start),
        Math.max(0, stop - window.start),
      );
      if (piece.length) yield piece.slice(); // the reader may change it, and the cache keeps ours
      if (end >= last) return;
      [window, running] = [next(), this.#adaptive];
    }
  }

  #first(file: FileInfo, position: number, length: number) {
    const [least] = this.#sizes as [number];
    if (!this.#adaptive) {
      // Where one window holds any file, the largest one's end alone would lie in a second.
      const start = least < this.#largestFile ? position - (position % least) : 0;
      return { window: this.#claim(file, start, least), running: false };
    }
    const holding = (at: number) =>
      this.#held
        .filter(
          (each) => sameFile(each.file, file) && each.start <= at && at < each.start + each.size,
        )
        .sort((one, other) => other.size - one.size)[0];
    const own = holding(position);
    if (own) {
      const before = position < own.start + least ? holding(own.start - 1) : undefined;
      const running = before !== undefined && before.start + before.size === own.start;
      return { window: this.#claim(file, own.start, own.size), running };
    }
    const before = holding(position - 1);
    const size = before ? this.#above(before.size) : this.#above(length - 1);
    return { window: this.#claim(file, position, size), running: before !== undefined };
  }

  #above(size: number): number {
    return this.#sizes.find((each) => each > size) ?? this.#sizes.at(-1)!;
  }

  /** Whoever wants the same window shares its retrieval. */
  #claim(file: FileInfo, start: number, size: number): Window {
    const same = (each: Window) =>
      sameFile(each.file, file) && each.start === start && each.size === size;
    const window = this.#held.find(same) ?? {
      file,
      start,
      size,
      data: this.#fetch(file, start, size),
    };
    const without = () => this.#held.filter((each) => each !== window);
    window.data.catch(() => {
      this.#held = without();
    });
    this.#held = [...without(), window];
    let bytes = this.#held.reduce((sum, each) => sum + each.size, 0);
    while (this.#held.length > (bytes > CACHE_BYTES ? 2 : CACHE_WINDOWS))
      bytes -= this.#held.shift()!.size;
    return window;
  }
}
