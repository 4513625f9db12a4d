// Which windows a range needs. docs/files.md has the rules, which are the Python client's.
import { UsageError } from "../errors.js";
import type { Manifest } from "../manifest.js";
import { longestRead, regionMessages } from "../schemes/regions.js";
import { parseSize } from "../sizes.js";
import { sizeClassOf } from "../summary.js";
import { endOf, type Span, type WindowCache } from "./window-cache.js";

/** Bytes, "adaptive" or the default. Where one is taken, text such as "256KiB" is too. */
export type WindowSetting = number | "adaptive" | undefined;

/** A part of a file as the reader asked for it, whatever the file's size. */
export interface Range {
  start: number;
  /** Without a length, the range goes to the file's end. */
  length?: number | undefined;
  /** Whether `start` was counted back from the file's end, and so depends on its size. */
  fromEnd?: boolean;
  /** Whether the reader is a player, which asks for all the rest and may stop anywhere. */
  mayStopEarly?: boolean;
}

/** Windows that go out together. */
export interface WindowGroup {
  spans: Span[];
  /** A window to fetch ahead of the reader, which nobody waits for. */
  ahead: Span | undefined;
}

interface FirstWindow {
  span: Span;
  /** Whether the reader came to this window from the one before it. */
  isSequential: boolean;
}

const MAX_WINDOW_BYTES = 2 ** 26;
const MAX_ADAPTIVE_BYTES = 4 * 2 ** 20;
const ADAPTIVE_GROWTH = 4;
// Windows that go out together are in memory together, and the first byte waits for all of them.
const GROUP_BYTES = 16 * 2 ** 20;
const GROUP_WINDOWS = 1024;

type DatasetSizes = Pick<Manifest, "dataBytes" | "messageBytes">;

export class WindowPlanner {
  /** The sizes that a window can have, ascending. Fixed windows have only one. */
  readonly #sizes: readonly number[];
  readonly isAdaptive: boolean;
  readonly #largestFile: number;

  constructor(
    window: WindowSetting | string,
    dataset: DatasetSizes,
    largestFile: number,
    regionBytes?: number,
  ) {
    const setting = parseWindow(window);
    this.isAdaptive = setting === "adaptive";
    this.#largestFile = largestFile;
    const { messageBytes } = dataset;
    let passBytes = dataset.dataBytes;
    let longest = Infinity;
    if (regionBytes !== undefined) {
      const messagesInRegion = regionMessages(regionBytes, messageBytes);
      const hasSeveralRegions = Math.ceil(passBytes / messageBytes) >= 2 * messagesInRegion;
      if (hasSeveralRegions) {
        passBytes = messagesInRegion * messageBytes;
        longest = longestRead(regionBytes, messageBytes);
      }
    }
    const longestUseful = Math.min(largestFile, longest);
    if (setting === "adaptive") this.#sizes = adaptiveSizes(messageBytes, longestUseful);
    else
      this.#sizes = [
        checkedSize(setting ?? defaultSize(passBytes, messageBytes, longestUseful), longest),
      ];
  }

  /** Drops a length above both the largest file and the longest window: it means "the rest". */
  withoutHugeLength(range: Range): Range {
    const longestMeant = Math.max(this.#largestFile, MAX_WINDOW_BYTES);
    if ((range.length ?? 0) > longestMeant) return { start: range.start };
    return range;
  }

  /**
   * Yields the windows that a range touches, in order, and at least one. A range of a stated
   * length gets those that it would touch in the largest file, so they do not show this one's size.
   */
  *plan(
    cache: WindowCache,
    fileKey: string,
    fileSize: number,
    range: Range,
  ): Generator<WindowGroup> {
    const { start, length } = range;
    const hasLength = length !== undefined;
    const stop = hasLength ? Math.min(start + length, this.#largestFile) : fileSize;
    const first = this.#first(cache, fileKey, fileSize, range);
    let next = first.span;
    let readsAhead = first.isSequential;
    do {
      // Without a length, a second window in the group would show that the file has one.
      const spans = hasLength ? this.#groupFrom(next, stop) : [next];
      next = this.#after(spans.at(-1)!);
      yield { spans, ahead: readsAhead ? next : undefined };
      readsAhead = this.isAdaptive;
    } while (next.start < stop);
  }

  /**
   * Returns the windows from `first` that go out together. A group is never full before its second
   * window, so that a range no longer than a window is one batch wherever it lies.
   */
  #groupFrom(first: Span, stop: number): Span[] {
    const group = [first];
    let groupBytes = first.size;
    for (let span = this.#after(first); span.start < stop; span = this.#after(span)) {
      group.push(span);
      groupBytes += span.size;
      if (groupBytes >= GROUP_BYTES || group.length === GROUP_WINDOWS) break;
    }
    return group;
  }

  #first(cache: WindowCache, fileKey: string, fileSize: number, range: Range): FirstWindow {
    if (!this.isAdaptive) return this.#firstFixed(range);
    const isWhole = range.start === 0 && range.length === undefined;
    const isSmall = fileSize <= MAX_ADAPTIVE_BYTES;
    if (isWhole && (isSmall || !range.mayStopEarly))
      return this.#firstOfWhole(cache, fileKey, fileSize);
    return this.#firstAdaptive(cache, fileKey, range);
  }

  /**
   * Returns the lowest step that holds the file's size class, or the top one, unless a longer one is
   * cached. An absent name draws only a class, so a step that only some files of a class took would
   * show that the name exists.
   */
  #firstOfWhole(cache: WindowCache, fileKey: string, fileSize: number): FirstWindow {
    const size = this.#sizeAbove(2 ** sizeClassOf(fileSize) - 1);
    const cached = cache.holding(fileKey, 0);
    const span = cached && cached.size >= size ? cached : { start: 0, size };
    return { span, isSequential: false };
  }

  #firstFixed(range: Range): FirstWindow {
    const size = this.#sizes[0]!;
    let start: number;
    if (size >= this.#largestFile) {
      // One window holds any file. On the grid, the largest one's end alone would lie in a second.
      start = 0;
    } else if (range.fromEnd) {
      // On the grid, the number of windows would show the file's size.
      start = range.start;
    } else {
      start = range.start - (range.start % size);
    }
    return { span: { start, size }, isSequential: false };
  }

  #firstAdaptive(cache: WindowCache, fileKey: string, { start, length = 1 }: Range): FirstWindow {
    const cached = cache.holding(fileKey, start);
    if (cached) {
      // Players skip a little as they go, so the reader need not be at the window's very start.
      const isNearStart = start < cached.start + this.#sizes[0]!;
      const previous = cache.holding(fileKey, cached.start - 1);
      const followsPrevious = previous !== undefined && endOf(previous) === cached.start;
      return { span: cached, isSequential: isNearStart && followsPrevious };
    }
    const previous = cache.holding(fileKey, start - 1);
    if (previous)
      return { span: { start, size: this.#sizeAbove(previous.size) }, isSequential: true };
    return { span: { start, size: this.#sizeAbove(length - 1) }, isSequential: false };
  }

  #after(span: Span): Span {
    return { start: endOf(span), size: this.#sizeAbove(span.size) };
  }

  /** Returns the smallest window size above `bytes`, or the largest if there is none. */
  #sizeAbove(bytes: number): number {
    return this.#sizes.find((size) => size > bytes) ?? this.#sizes.at(-1)!;
  }
}

/** Turns text into a setting. What is no size becomes NaN, which `checkedSize` refuses. */
function parseWindow(window: WindowSetting | string): WindowSetting {
  if (typeof window !== "string") return window;
  if (window.trim().toLowerCase() === "adaptive") return "adaptive";
  return parseSize(window) ?? Number.NaN;
}

function adaptiveSizes(messageBytes: number, longest: number): number[] {
  const largest = Math.min(longest, Math.max(messageBytes, MAX_ADAPTIVE_BYTES));
  const sizes: number[] = [];
  for (let size = messageBytes; size < largest; size *= ADAPTIVE_GROWTH) sizes.push(size);
  return [...sizes, largest];
}

/** Returns the default window. It grows with the dataset or region that each retrieval passes over. */
function defaultSize(passBytes: number, messageBytes: number, longest: number): number {
  const shareOfPass = Math.floor(passBytes / 128);
  const bounded = Math.min(Math.max(shareOfPass, 2 ** 16), 2 ** 25);
  return Math.min(longest, Math.max(messageBytes, bounded));
}

function checkedSize(size: number, longestInRegion: number): number {
  const isValid = Number.isInteger(size) && size >= 1 && size <= MAX_WINDOW_BYTES;
  if (!isValid)
    throw new UsageError('window must be 1 byte to 64 MiB, like "256KiB", or "adaptive"');
  if (size <= longestInRegion) return size;
  throw new UsageError(
    `window must be at most ${longestInRegion} bytes with this region: lower window, or raise region`,
  );
}
