import { UsageError } from "../errors.js";
import { untilAborted } from "../network/attempts.js";
import { checkKeys } from "../options.js";
import { checkIntegers } from "../schemes/blocks.js";
import type { FileInfo } from "./listing.js";
import { isStandIn, type Names, type Reading, type Windowing } from "./names.js";
import { canonical } from "./spellings.js";
import { type Fetch, WindowCache } from "./window-cache.js";
import type { Range, WindowPlanner } from "./window-plan.js";

/** One fetched window: where it begins in the file, and its verified bytes. */
interface WindowRead {
  start: number;
  data: Uint8Array;
}

/** Streams ranges of files, which it fetches in windows and keeps in a cache. */
export class Windows {
  readonly #cache: WindowCache;
  readonly #names: Names;
  readonly #planner: WindowPlanner;

  constructor(fetch: Fetch, names: Names, planner: WindowPlanner) {
    this.#cache = new WindowCache(fetch);
    this.#names = names;
    this.#planner = planner;
  }

  /**
   * Yields a file's bytes from `start`, in chunks, and fetches only as they are asked for.
   *
   * Give a name, or what `stat` found. With a `length` it fetches the windows that the largest file
   * would need, whatever this one's size. A name that is no file costs what a file does, and then
   * fails. `signal` ends the stream, and every retrieval that no other reader wants.
   */
  async *stream(
    file: FileInfo | string,
    start: number,
    length?: number,
    options: { signal?: AbortSignal } = {},
  ): AsyncGenerator<Uint8Array> {
    checkKeys("the options", options, ["signal"]);
    const { signal } = options;
    if (signal !== undefined && !(signal instanceof AbortSignal)) {
      throw new UsageError("signal must be an AbortSignal");
    }
    checkIntegers({ start, length: length ?? 0 });
    const begin = (found: FileInfo) => this.begin(found, { start, length }, signal);
    if (typeof file === "string") {
      yield* await this.read(file, begin, () => ({ start, length }), signal);
    } else if (typeof file?.size === "number") {
      yield* await begin(file);
    } else {
      throw new UsageError("give a file's name, or a file that stat has found");
    }
  }

  /**
   * @internal Calls `Names.read`, for a front end that needs the file's size to choose a range.
   * `rangeOf` gives the range that `reading` will begin. Without it, this is a plain look-up.
   */
  read<Result>(
    name: string,
    reading: Reading<Result>,
    rangeOf?: (file: FileInfo) => Range,
    signal?: AbortSignal,
  ): Promise<Result> {
    if (!rangeOf) return this.#names.read(name, reading, undefined, signal);
    const { isAdaptive } = this.#planner;
    const windowing: Windowing = {
      sizesStandIn: isAdaptive,
      maySkipLookUp: (file) => isAdaptive || this.#isCached(file, rangeOf(file)),
    };
    return this.#names.read(name, reading, windowing, signal);
  }

  /**
   * @internal Returns the chunks of a range, once the first is at hand. A range that finds no bytes
   * has by then fetched all of its windows, and so has a stand-in, which nobody will read.
   */
  async begin(
    file: FileInfo,
    range: Range,
    signal?: AbortSignal,
  ): Promise<AsyncGenerator<Uint8Array>> {
    const chunks = this.#chunks(file, this.#planner.withoutHugeLength(range), signal);
    let first = await chunks.next();
    while (isStandIn(file) && !first.done) first = await chunks.next();
    async function* fromTheFirst() {
      if (!first.done) yield first.value;
      yield* chunks;
    }
    return fromTheFirst();
  }

  /**
   * Yields the wanted bytes of each window.
   *
   * The last chunk waits for the windows that lie past the file's end. Otherwise a reader that has
   * all its bytes could stop early, or miss a lie, and either would show where the file ends.
   */
  async *#chunks(file: FileInfo, range: Range, signal?: AbortSignal): AsyncGenerator<Uint8Array> {
    const stop = Math.min(range.start + (range.length ?? file.size), file.size);
    let lastChunk: Uint8Array | undefined;
    for await (const window of this.#fetchWindows(file, range, signal)) {
      signal?.throwIfAborted();
      const from = Math.max(0, range.start - window.start);
      const to = Math.max(0, stop - window.start);
      // This is a copy, because the reader may change it and the cache keeps the window.
      const chunk = window.data.slice(from, to);
      if (chunk.length === 0) continue;
      const isLast = window.start + window.data.length >= stop;
      if (isLast) lastChunk = chunk;
      else yield chunk;
    }
    if (lastChunk) yield lastChunk;
  }

  #isCached(file: FileInfo, range: Range): boolean {
    const fileKey = keyOf(file);
    const meant = this.#planner.withoutHugeLength(range);
    for (const { spans } of this.#planner.plan(this.#cache, fileKey, file.size, meant)) {
      if (!spans.every((span) => this.#cache.has(fileKey, span))) return false;
    }
    return true;
  }

  async *#fetchWindows(
    file: FileInfo,
    range: Range,
    signal?: AbortSignal,
  ): AsyncGenerator<WindowRead> {
    const fileKey = keyOf(file);
    for (const { spans, ahead } of this.#planner.plan(this.#cache, fileKey, file.size, range)) {
      const claimed = this.#cache.claim(fileKey, file, spans, signal);
      if (ahead) this.#cache.claim(fileKey, file, [ahead], signal);
      const fetched = await untilAborted(Promise.all(claimed), signal);
      for (const [n, span] of spans.entries()) yield { start: span.start, data: fetched[n]! };
    }
  }
}

/** Returns a file's key in the cache. All spellings of a name have one key, even an absent name's. */
function keyOf(file: FileInfo): string {
  return `${file.offset} ${file.size} ${canonical(file.name)}`;
}
