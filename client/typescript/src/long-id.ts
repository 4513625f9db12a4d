// Works a dataset's long id out from its checked digests and index, as a server does.
//
// A name is held here as a string with one character for each of its bytes, since names need not be
// UTF-8, and such strings sort bytewise.
import { concat, DIGEST_BYTES, digestsOf, hex, sha256, unhex, utf8, viewOf } from "./bytes.js";
import { namePageOf } from "./files/name-pages.js";
import { decodeUtf8, Kind, nameOf, otherSpellings } from "./files/spellings.js";
import { normalize } from "./files/unicode14.js";
import type { Manifest } from "./manifest.js";
import {
  DIGESTS_PER_PROOF_PAGE,
  MAX_ENTRIES_PER_NAME_PAGE,
  MAX_TOP_DIGESTS,
  NAME_ENTRY_BYTES,
  sizeClassOf,
} from "./summary.js";

interface Entry {
  name: string;
  offset: number;
  size: number;
  kind: number;
  form: number;
}

const Form = { asGiven: 0, undone: 1, several: 2 } as const;
const MEAN_ENTRIES_PER_PAGE = 24;
const MAX_ENTRIES = 2 ** 25;
const PRINTABLE_ASCII = /^[ -~]*$/;
// The well-formed sequences of UTF-8, in runs.
const UTF8_RUN =
  /(?:[^\x80-\xff]|[\xc2-\xdf][\x80-\xbf]|(?:\xe0[\xa0-\xbf]|\xed[\x80-\x9f]|[\xe1-\xec\xee\xef][\x80-\xbf])[\x80-\xbf]|(?:\xf0[\x90-\xbf]|\xf4[\x80-\x8f]|[\xf1-\xf3][\x80-\xbf])[\x80-\xbf]{2})+/g;

export async function longIdOf(datasetId: string, summary: Uint8Array): Promise<string> {
  return `${datasetId}-${hex(await sha256(summary))}`;
}

/** Returns the long id, or the id alone if the dataset has too many names for a summary. */
export async function deriveLongId(
  manifest: Manifest,
  digests: Uint8Array,
  checkedIndex: Uint8Array,
): Promise<string> {
  const files = filesIn(checkedIndex);
  const folders = foldersOf(files);
  if (files.length + folders.length > MAX_ENTRIES) return manifest.id;
  const pages = await dealIntoPages([...files, ...folders, ...spellingsOf(files)], manifest.id);
  const entriesPerPage = pages.reduce((most, page) => Math.max(most, page.length), 0);
  if (entriesPerPage > MAX_ENTRIES_PER_NAME_PAGE) return manifest.id;
  const pageBytes = entriesPerPage * NAME_ENTRY_BYTES;
  const nameTable = new Uint8Array(pages.length * pageBytes);
  for (const [n, page] of pages.entries()) nameTable.set(concat(page), n * pageBytes);

  const largestFile = files.reduce((largest, file) => Math.max(largest, file.size), 0);
  const filesPerClass = new Array<number>(sizeClassOf(largestFile) + 1).fill(0);
  for (const file of files) filesPerClass[sizeClassOf(file.size)]! += 1;
  const summary = concat([
    unhex(manifest.id),
    littleEndian(largestFile, 8),
    ...[pages.length, entriesPerPage, ...filesPerClass].map((count) => littleEndian(count, 4)),
    await topOf(digests),
    await topOf(await digestsOf(nameTable, pageBytes)),
  ]);
  return longIdOf(manifest.id, summary);
}

function filesIn(index: Uint8Array): Entry[] {
  const view = viewOf(index);
  const files: Entry[] = [];
  let offset = 0;
  for (let at = 0; at < index.length; ) {
    const size = Number(view.getBigUint64(at, true));
    const nameAt = at + 10;
    at = nameAt + view.getUint16(at + 8, true);
    const name = asString(index.subarray(nameAt, at));
    files.push({ name, offset, size, kind: Kind.file, form: Form.asGiven });
    offset += size;
  }
  return files;
}

function foldersOf(files: readonly Entry[]): Entry[] {
  const folders = new Map<string, Entry>();
  for (const file of files) {
    const parts = file.name.split("/");
    for (let depth = 0; depth < parts.length; depth++) {
      const name = parts.slice(0, depth).join("/");
      const folder = folders.get(name) ?? { ...file, name, size: 0, kind: Kind.folder };
      folder.size += file.size;
      folders.set(name, folder);
    }
  }
  return sortedByName(folders);
}

/** Returns the entries for the files' composed spellings, and then for their printed ones. */
function spellingsOf(files: readonly Entry[]): Entry[] {
  const fileNames = new Set(files.map((file) => file.name));
  const unusual = files.filter((file) => !PRINTABLE_ASCII.test(file.name));
  const ways = [
    { kind: Kind.composed, spell: normalizer("NFC"), undo: normalizer("NFD") },
    { kind: Kind.printed, spell: printed, undo: unescaped },
  ];
  return ways.flatMap(({ kind, spell, undo }) => {
    const entries = new Map<string, Entry>();
    for (const file of unusual) {
      const name = spell(file.name);
      if (name === file.name) continue;
      if (entries.has(name) || fileNames.has(name)) {
        entries.set(name, { name, offset: 0, size: 0, kind, form: Form.several });
      } else {
        const form = undo(name) === file.name ? Form.undone : Form.asGiven;
        entries.set(name, { ...file, name, kind, form });
      }
    }
    return sortedByName(entries);
  });
}

/** Returns a function that normalises a name. Bytes that are not UTF-8 stay as they are. */
function normalizer(form: "NFC" | "NFD"): (name: string) => string {
  const normalizeRun = (run: string) => asString(utf8(normalize(form, decodeUtf8(asBytes(run))!)));
  return (name) => name.replace(UTF8_RUN, normalizeRun);
}

function printed(name: string): string {
  const spellings = otherSpellings(nameOf(asBytes(name)));
  return asString(utf8(spellings.find(({ kind }) => kind === Kind.printed)!.text));
}

function unescaped(name: string): string {
  return name.replace(/\\x([0-9a-f]{2})/g, (_, digits) => asString(unhex(digits)));
}

/** Returns the stored entries of each name page, in the order in which they were given. */
async function dealIntoPages(entries: Entry[], datasetId: string): Promise<Uint8Array[][]> {
  const pageCount = Math.ceil(entries.length / MEAN_ENTRIES_PER_PAGE);
  const pages = Array.from({ length: pageCount }, (): Uint8Array[] => []);
  for (const { name, offset, size, kind, form } of entries) {
    const key = await sha256(asBytes(name));
    const fields = [key, littleEndian(offset, 8), littleEndian(size, 8), Uint8Array.of(kind, form)];
    pages[namePageOf(key, datasetId, pageCount)]!.push(concat(fields));
  }
  return pages;
}

/** Hashes an array's digests upwards, a level of proof pages at a time, to the top of its tree. */
async function topOf(digests: Uint8Array): Promise<Uint8Array> {
  if (digests.length <= MAX_TOP_DIGESTS * DIGEST_BYTES) return digests;
  const pageBytes = DIGESTS_PER_PROOF_PAGE * DIGEST_BYTES;
  const proofPages = new Uint8Array(Math.ceil(digests.length / pageBytes) * pageBytes);
  proofPages.set(digests);
  return topOf(await digestsOf(proofPages, pageBytes));
}

function sortedByName(entries: Map<string, Entry>): Entry[] {
  return [...entries.keys()].sort().map((name) => entries.get(name)!);
}

function littleEndian(value: number, width: number): Uint8Array {
  const bytes = new Uint8Array(8);
  viewOf(bytes).setBigUint64(0, BigInt(value), true);
  return bytes.subarray(0, width);
}

function asString(bytes: Uint8Array): string {
  return String.fromCharCode(...bytes);
}

function asBytes(name: string): Uint8Array {
  return Uint8Array.from(name, (character) => character.charCodeAt(0));
}
