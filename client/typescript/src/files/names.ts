import { sha256, utf8, viewOf } from "../bytes.js";
import { NoSuchFileError, printable, UsageError } from "../errors.js";
import { untilAborted } from "../network/attempts.js";
import type { Retriever } from "../retrieval/retriever.js";
import { type FileSizes, sizeClassOf } from "../summary.js";
import { type FileInfo, indexFinder, parseIndex } from "./listing.js";
import { namePageFinder, namePageOf } from "./name-pages.js";
import { candidates, canonical, type Finder, type Match, relative, resolve } from "./spellings.js";

/** Fetches from a file, or from the stand-in for an absent one, given its size class. */
export type Reading<Result> = (file: FileInfo, sizeClass: number) => Promise<Result>;

/** How a windowed read treats names. */
export interface Windowing {
  /** Whether a stand-in has the size of its class, because the windows show a file's size. */
  sizesStandIn: boolean;
  /** Says whether a remembered name may go without a look-up, which shows that it is repeated. */
  maySkipLookUp(file: FileInfo): boolean;
}

const MAX_REMEMBERED_NAMES = 4096;
// Beyond this, a stand-in passes for a reader who hangs up.
const MAX_STAND_IN_BYTES = 64 * 2 ** 20;

const standIns = new WeakSet<FileInfo>();

export function isStandIn(file: FileInfo): boolean {
  return standIns.has(file);
}

interface Index {
  files: FileInfo[];
  find: Finder;
  sizes: FileSizes;
}

/** Finds files by name, and hides from the servers which file it is, and whether there is one. */
export class Names {
  readonly #retriever: Retriever;
  readonly #secret: string;
  #index: Index | undefined;
  /** What windowed reads have found, by the name as typed. The latest used come last. */
  readonly #remembered = new Map<string, Match>();

  constructor(retriever: Retriever, standInSecret: string) {
    this.#secret = standInSecret;
    this.#retriever = retriever;
  }

  /** Returns the index, which is downloaded and parsed at the first call. */
  async index(): Promise<Index> {
    const stored = await this.#retriever.wholeTable("index");
    if (!this.#index) {
      const files = parseIndex(stored, this.#retriever.manifest.dataBytes);
      this.#index = { files, find: indexFinder(files), sizes: sizesOf(files) };
    }
    return this.#index;
  }

  async sizes(): Promise<FileSizes> {
    if (this.#retriever.summary) return this.#retriever.summary;
    const index = await this.index();
    return index.sizes;
  }

  /** Returns the file of that name, for a caller that fetches nothing of it. To fetch, use `read`. */
  async stat(name: string, signal?: AbortSignal): Promise<FileInfo | undefined> {
    checkName(name);
    const match = await this.#lookUp(name, signal);
    return isFile(match) ? match : undefined;
  }

  /**
   * Runs `reading` on the file of that name. Every front end that fetches by name goes through here.
   *
   * For a name that is no file it runs on a stand-in: a file of a size class drawn at random.
   * `NoSuchFileError` comes only once that has succeeded. So the servers see the same calls, and a
   * server that lies causes the same error, whether or not the name exists. Under regions they
   * also see where the stand-in lies, which is drawn too, and may be where no such file does.
   */
  async read<Result>(
    name: string,
    reading: Reading<Result>,
    windowing?: Windowing,
    signal?: AbortSignal,
  ): Promise<Result> {
    checkName(name);
    const { filesPerClass, largestFile } = await untilAborted(this.sizes(), signal);
    // These are made for every name, so that the delay before the query shows nothing.
    // One name always draws the same, since a file that exists would not change between reads.
    const draws = viewOf(await sha256(utf8(this.#secret + canonical(name))));
    const standInClass = drawSizeClass(draws.getBigUint64(0), filesPerClass);
    const drawnSize = drawSize(draws.getBigUint64(16), standInClass, largestFile);
    const offset = this.#drawOffset(draws.getBigUint64(8), drawnSize);
    const size = windowing?.sizesStandIn ? Math.min(drawnSize, MAX_STAND_IN_BYTES) : 0;
    const standIn = { name, offset, size };
    standIns.add(standIn);

    let match = this.#remembered.get(name);
    const isRemembered = this.#remembered.has(name);
    const skipsLookUp = isRemembered && windowing?.maySkipLookUp(isFile(match) ? match : standIn);
    if (!skipsLookUp) match = await this.#lookUp(name, signal);
    if (windowing) this.#remember(name, match);
    if (isFile(match)) return reading(match, sizeClassOf(match.size));

    await reading(standIn, standInClass);
    const shown = `"${printable(relative(name))}"`;
    if (match === "several") throw new NoSuchFileError(`several files look like ${shown}`);
    throw new NoSuchFileError(`there is no file ${shown}`);
  }

  #remember(name: string, match: Match): void {
    this.#remembered.delete(name);
    this.#remembered.set(name, match);
    if (this.#remembered.size <= MAX_REMEMBERED_NAMES) return;
    const [oldest] = this.#remembered.keys();
    this.#remembered.delete(oldest!);
  }

  async #lookUp(name: string, signal?: AbortSignal): Promise<Match> {
    signal?.throwIfAborted();
    const typed = relative(name);
    const findInPages = await this.#fetchNamePages(typed, signal);
    if (findInPages) return resolve(typed, findInPages);
    const index = await untilAborted(this.index(), signal);
    return resolve(typed, index.find);
  }

  /** Retrieves the name pages that could hold the name, unless the index should be used instead. */
  async #fetchNamePages(typed: string, signal?: AbortSignal): Promise<Finder | undefined> {
    const { summary, manifest } = this.#retriever;
    if (!summary) return undefined;
    const names = candidates(typed);
    const keys = await Promise.all(names.map((name) => sha256(utf8(name))));
    const pageCount = summary.names.levels[0]!.messages;
    const pageNumbers = keys.map((key) => namePageOf(key, manifest.id, pageCount));
    const pages = await untilAborted(this.#retriever.fetchNamePages(pageNumbers, signal), signal);
    if (!pages) return undefined;
    return namePageFinder(names, keys, pages);
  }

  /** Returns where a stand-in lies, given 64 random bits. Servers see that only under regions. */
  #drawOffset(draw: bigint, size: number): number {
    const { manifest, regionBytes } = this.#retriever;
    if (regionBytes === undefined) return 0;
    const anywhere = Number((draw * BigInt(manifest.dataBytes)) >> 64n);
    return Math.min(anywhere, manifest.dataBytes - size);
  }
}

/** Returns a size within a class. Long files show theirs more exactly than by the class. */
function drawSize(draw: bigint, sizeClass: number, largestFile: number): number {
  const greatest = Math.min(largestFile, 2 ** sizeClass);
  const belowTheClass = Math.floor(2 ** sizeClass / 2);
  return greatest - Number(draw % BigInt(greatest - belowTheClass));
}

/** Returns the size class of the file that 64 random bits pick. */
function drawSizeClass(draw: bigint, filesPerClass: readonly number[]): number {
  const fileCount = filesPerClass.reduce((sum, files) => sum + files);
  const drawnFile = Number(draw % BigInt(fileCount));
  let filesSoFar = 0;
  return filesPerClass.findIndex((files) => {
    filesSoFar += files;
    return drawnFile < filesSoFar;
  });
}

function checkName(name: string): void {
  if (typeof name !== "string") throw new UsageError("a name must be a string");
}

function isFile(match: Match): match is FileInfo {
  return typeof match === "object";
}

function sizesOf(files: readonly FileInfo[]): FileSizes {
  const largestFile = files.reduce((largest, file) => Math.max(largest, file.size), 0);
  const filesPerClass = new Array(sizeClassOf(largestFile) + 1).fill(0);
  for (const file of files) filesPerClass[sizeClassOf(file.size)] += 1;
  return { largestFile, filesPerClass };
}
