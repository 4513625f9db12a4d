// Ranges of files, fetched in windows. docs/files.md has the rules, which are the Python client's.
import { UsageError } from "../errors.js";
import { checkIntegers } from "../schemes/blocks.js";
import { canonical, type FileInfo } from "./listing.js";
import type { Names, Reading } from "./names.js";
import { endOf, type Fetch, type Span, WindowCache } from "./window-cache.js";

export type WindowSetting = number | "adaptive" | undefined;

/** A part of a file as the reader asked for it, whatever the file's size. */
export interface Range {
  start: number;
  /** Without one, the range goes to the file's end. */
  length?: number | undefined;
  /** Whether `start` was counted back from the file's end, and so depends on its size. */
  fromEnd?: boolean;
}

const TOP_BYTES = 4 * 2 ** 20;
const MAX_WINDOW_BYTES = 2 ** 26;
// Windows that go out together are in memory together, and the first byte waits for all of them.
const GROUP_BYTES = 16 * 2 ** 20;
const GROUP_WINDOWS = 1024;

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
  if (Number.isInteger(size) && size >= 1 && size <= MAX_WINDOW_BYTES) return [size];
  throw new UsageError('window must be 1 to 2^26 bytes, or "adaptive"');
}

export class Windows {
  readonly #cache: WindowCache;
  readonly #names: Names;
  readonly #sizes: readonly number[];
  readonly #adaptive: boolean;
  readonly #largestFile: number;

  constructor(
    fetch: Fetch,
    names: Names,
    sizes: readonly number[],
    adaptive: boolean,
    largestFile: number,
  ) {
    this.#cache = new WindowCache(fetch);
    this.#names = names;
    this.#sizes = sizes;
    this.#adaptive = adaptive;
    this.#largestFile = largestFile;
  }

  /**
   * The bytes from `start`, in pieces, and only as they are asked for. With a `length` it fetches
   * the windows that the largest file would need, whatever this one's size. Give a name, or what
   * `stat` found. A name that is no file costs what an empty file does, and then fails.
   */
  async *stream(
    file: FileInfo | string,
    start: number,
    length?: number,
  ): AsyncGenerator<Uint8Array> {
    checkIntegers({ start, length: length ?? 0 });
    const begin = (found: FileInfo) => this.begin(found, { start, length });
    if (typeof file === "string") yield* await this.read(file, begin);
    else if (typeof file?.size === "number") yield* await begin(file);
    else throw new UsageError("give a file's name, or a file that stat has found");
  }

  /** @internal `Names.read`, for a front end that needs the file's size to choose its range. */
  read<Result>(name: string, reading: Reading<Result>): Promise<Result> {
    return this.#names.read(name, reading);
  }

  /**
   * @internal The pieces of a range, once the first is at hand. A range that finds no bytes has by
   * then fetched all of its windows.
   */
  async begin(file: FileInfo, range: Range): Promise<AsyncGenerator<Uint8Array>> {
    // A length above both the largest file and the longest window can only mean "the rest".
    const meansTheRest = (range.length ?? 0) > Math.max(this.#largestFile, MAX_WINDOW_BYTES);
    const pieces = this.#pieces(file, meansTheRest ? { start: range.start } : range);
    const first = await pieces.next();
    async function* all() {
      if (!first.done) yield first.value;
      yield* pieces;
    }
    return all();
  }

  /**
   * The last piece waits for the windows that lie past the file's end. Otherwise a reader that has
   * all its bytes could stop early, or miss a lie, and either would show where the file ends.
   */
  async *#pieces(file: FileInfo, range: Range): AsyncGenerator<Uint8Array> {
    const stop = Math.min(range.start + (range.length ?? file.size), file.size);
    let lastPiece: Uint8Array | undefined;
    for await (const { start, data } of this.#windows(file, range)) {
      const wanted = data.subarray(Math.max(0, range.start - start), Math.max(0, stop - start));
      if (!wanted.length) continue;
      const piece = wanted.slice(); // the reader may change it, and the cache keeps ours
      if (start + data.length < stop) yield piece;
      else lastPiece = piece;
    }
    if (lastPiece) yield lastPiece;
  }

  /** The windows that a range touches, at least one, in order and verified. */
  async *#windows(file: FileInfo, range: Range) {
    // One file has one key however its name was spelt, and so has one absent name.
    const key = `${file.offset} ${file.size} ${canonical(file.name)}`;
    const hasLength = range.length !== undefined;
    const reach = hasLength ? Math.min(range.start + range.length!, this.#largestFile) : file.size;
    const first = this.#first(key, range);
    let running = first.running;
    let next = first.span;
    do {
      // Without a length, a second window in the group would show that the file has one.
      const group = hasLength ? this.#groupFrom(next, reach) : [next];
      const claimed = this.#cache.claim(key, file, group);
      next = this.#after(group.at(-1)!);
      if (running) this.#cache.claim(key, file, [next]);
      const fetched = await Promise.all(claimed);
      for (const [n, { start }] of group.entries()) yield { start, data: fetched[n]! };
      running = this.#adaptive;
    } while (next.start < reach);
  }

  /**
   * The windows from `first` that go out together. A group is never full before its second window,
   * so that a range no longer than a window is one batch wherever it lies.
   */
  #groupFrom(first: Span, reach: number): Span[] {
    const group = [first];
    let groupBytes = first.size;
    for (let span = this.#after(first); span.start < reach; span = this.#after(span)) {
      group.push(span);
      groupBytes += span.size;
      if (groupBytes >= GROUP_BYTES || group.length === GROUP_WINDOWS) break;
    }
    return group;
  }

  /** The window in which a range begins, and whether the reader has run on into it. */
  #first(key: string, { start, length = 1, fromEnd }: Range): { span: Span; running: boolean } {
    const least = this.#sizes[0]!;
    if (!this.#adaptive) {
      let first = start - (start % least);
      // On the grid, the number of windows would show the file's size.
      if (fromEnd) first = start;
      // Where one window holds any file, the largest one's end alone would lie in a second.
      if (least >= this.#largestFile) first = 0;
      return { span: { start: first, size: least }, running: false };
    }
    const own = this.#cache.holding(key, start);
    if (own) {
      const justIn = start < own.start + least; // players skip a little as they go
      const before = this.#cache.holding(key, own.start - 1);
      return { span: own, running: justIn && before !== undefined && endOf(before) === own.start };
    }
    const before = this.#cache.holding(key, start - 1);
    const size = this.#above(before?.size ?? length - 1);
    return { span: { start, size }, running: before !== undefined };
  }

  #after(span: Span): Span {
    return { start: endOf(span), size: this.#above(span.size) };
  }

  #above(size: number): number {
    return this.#sizes.find((each) => each > size) ?? this.#sizes.at(-1)!;
  }
}
