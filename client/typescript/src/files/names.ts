// Finding a file by its name, and hiding which it is, if any.
import { equal, mix, scaled, sha256, unhex, utf8, viewOf } from "../bytes.js";
import { NoSuchFileError, printable, UsageError } from "../errors.js";
import { ENTRY_BYTES, sizePower } from "../summary.js";
import type { Version } from "../version.js";
import * as listing from "./listing.js";
import { normalize } from "./unicode14.js";

export function pageOf(key: Uint8Array, datasetId: string, pages: number): number {
  let z = viewOf(unhex(datasetId)).getBigUint64(0, true);
  for (let at = 0; at < key.length; at += 8) z = mix(z ^ viewOf(key).getBigUint64(at, true));
  return scaled(z, pages);
}

/** What finds an entry of one of those names, given the SHA-256 and the page of each. */
export function inPages(names: string[], keys: Uint8Array[], pages: Uint8Array[]): listing.Finder {
  return (name, kind) => {
    const [key, page] = [keys[names.indexOf(name)]!, pages[names.indexOf(name)]!];
    let match: listing.Match;
    for (let at = 0; at < page.length; at += ENTRY_BYTES) {
      if (!equal(page.subarray(at, at + 32), key) || page[at + 48] !== kind) continue;
      const number = (offset: number) => Number(viewOf(page).getBigUint64(at + offset, true));
      const form = page[at + 49];
      const own = form === 1 && kind === listing.Kind.composed ? normalize("NFD", name) : name;
      match = { name: own, offset: number(32), size: number(40) };
      if (kind === listing.Kind.folder) match = "folder";
      if (form === 2) match = "several";
    }
    return match;
  };
}

interface Sizes {
  largestFile: number;
  /** How many files there are in each size class. */
  filesByPower: number[];
}

function sizesOf(files: readonly listing.FileInfo[]): Sizes {
  const largestFile = files.reduce((most, { size }) => Math.max(most, size), 0);
  const filesByPower = new Array(sizePower(largestFile) + 1).fill(0);
  for (const { size } of files) filesByPower[sizePower(size)]++;
  return { largestFile, filesByPower };
}

/** What fetches from a file. `power` is the file's size class. */
export type Reading<Result> = (file: listing.FileInfo, power: number) => Promise<Result>;

export class Names {
  readonly #version: Version;
  readonly #secret = String(crypto.getRandomValues(new Uint32Array(8)));
  #index: { files: listing.FileInfo[]; find: listing.Finder; sizes: Sizes } | undefined;

  constructor(version: Version) {
    this.#version = version;
  }

  async index() {
    const stored = await this.#version.table("index");
    if (!this.#index) {
      const files = listing.parseIndex(stored, this.#version.manifest.dataBytes);
      this.#index = { files, find: listing.inIndex(files), sizes: sizesOf(files) };
    }
    return this.#index;
  }

  async sizes(): Promise<Sizes> {
    return this.#version.summary ?? (await this.index()).sizes;
  }

  /** The file of that name, for a caller that fetches nothing of it. To fetch, use `read`. */
  async stat(name: string): Promise<listing.FileInfo | undefined> {
    const match = await this.#match(name);
    return typeof match === "object" ? match : undefined;
  }

  /**
   * Runs `reading` on the file of that name. Every front end that fetches by name goes through here.
   *
   * For a name that is no file it runs on a stand-in: an empty file of a size class drawn at random.
   * `NoSuchFileError` comes only once that has succeeded. So the servers see the same calls, and a
   * server that lies causes the same error, whether or not the name exists.
   */
  async read<Result>(name: string, reading: Reading<Result>): Promise<Result> {
    const { filesByPower } = await this.sizes();
    const match = await this.#match(name);
    // These are made for every name, so that the delay before the query shows nothing.
    const standIn = { name, offset: 0, size: 0 };
    const drawnPower = await this.#drawnPower(name, filesByPower);
    if (typeof match === "object") return reading(match, sizePower(match.size));
    await reading(standIn, drawnPower);
    const shown = `"${printable(listing.relative(name))}"`;
    if (match === "several") throw new NoSuchFileError(`several files look like ${shown}`);
    throw new NoSuchFileError(`there is no file ${shown}`);
  }

  async #match(given: string): Promise<listing.Match> {
    if (typeof given !== "string") throw new UsageError("a name must be a string");
    const typed = listing.relative(given);
    const find = (await this.#inPages(typed)) ?? (await this.index()).find;
    return listing.resolve(typed, find);
  }

  /** Retrieves the pages that could hold the name, unless the index is the better way. */
  async #inPages(typed: string): Promise<listing.Finder | undefined> {
    const { summary, manifest } = this.#version;
    if (!summary) return undefined;
    const names = listing.candidates(typed);
    const keys = await Promise.all(names.map((name) => sha256(utf8(name))));
    const count = summary.names.levels[0]!.messages;
    const numbers = keys.map((key) => pageOf(key, manifest.id, count));
    const pages = await this.#version.pagesOfNames(numbers);
    return pages && inPages(names, keys, pages);
  }

  /** The class of a file drawn at random, which is the same each time for one name. */
  async #drawnPower(name: string, filesByPower: readonly number[]): Promise<number> {
    const lot = viewOf(await sha256(utf8(this.#secret + listing.canonical(name)))).getBigUint64(0);
    let rest = Number(lot % BigInt(filesByPower.reduce((sum, files) => sum + files)));
    return filesByPower.findIndex((files) => {
      rest -= files;
      return rest < 0;
    });
  }
}
