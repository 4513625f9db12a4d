// Finding a file by its name, and hiding which it is, if any.
import { equal, mix, scaled, sha256, unhex, utf8, viewOf } from "../bytes.js";
import { NoSuchFileError, printable, UsageError } from "../errors.js";
import { ENTRY_BYTES, sizePower } from "../summary.js";
import type { Version } from "../version.js";
import * as listing from "./listing.js";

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
      const own = form === 1 && kind === listing.Kind.composed ? name.normalize("NFD") : name;
      match = { name: own, offset: number(32), size: number(40) };
      if (kind === listing.Kind.folder) match = "folder";
      if (form === 2) match = "several";
    }
    return match;
  };
}

export class Names {
  readonly #version: Version;
  readonly #secret = String(crypto.getRandomValues(new Uint32Array(8)));
  #index: { files: listing.FileInfo[]; find: listing.Finder } | undefined;

  constructor(version: Version) {
    this.#version = version;
  }

  async index() {
    const stored = await this.#version.table("index");
    if (!this.#index) {
      const files = listing.parseIndex(stored, this.#version.manifest.dataBytes);
      this.#index = { files, find: listing.inIndex(files) };
    }
    return this.#index;
  }

  /** The file, or the error to throw once the servers have seen what they would for a file. */
  async find(given: string): Promise<listing.FileInfo | UsageError> {
    if (typeof given !== "string") throw new UsageError("a name must be a string");
    const typed = listing.relative(given);
    const names = listing.candidates(typed);
    const { summary, manifest } = this.#version;
    const keys = await Promise.all(names.map((name) => sha256(utf8(name))));
    const count = summary?.names.levels[0]?.messages ?? 1;
    const pages = await this.#version.pagesOfNames(
      keys.map((key) => pageOf(key, manifest.id, count)),
    );
    const find = pages ? inPages(names, keys, pages) : (await this.index()).find;
    const match = listing.resolve(typed, find);
    const shown = `"${printable(typed)}"`;
    if (match === "several") return new UsageError(`several files look like ${shown}`);
    return typeof match === "object" ? match : new NoSuchFileError(`there is no file ${shown}`);
  }

  /** The largest file's size, and how many files there are in each size class. */
  async sizes(): Promise<{ largestFile: number; filesByPower: number[] }> {
    if (this.#version.summary) return this.#version.summary;
    const { files } = await this.index();
    const largestFile = files.reduce((most, { size }) => Math.max(most, size), 0);
    const filesByPower = new Array(sizePower(largestFile) + 1).fill(0);
    for (const { size } of files) filesByPower[sizePower(size)]++;
    return { largestFile, filesByPower };
  }

  /** The class of a file drawn at random, which is the same each time for one name. */
  async drawnPower(name: string, filesByPower: readonly number[]): Promise<number> {
    const lot = viewOf(await sha256(utf8(this.#secret + listing.canonical(name)))).getBigUint64(0);
    let rest = Number(lot % BigInt(filesByPower.reduce((sum, files) => sum + files)));
    return filesByPower.findIndex((files) => {
      rest -= files;
      return rest < 0;
    });
  }
}
