// Look-ups in a table of records. Every key, present or absent, costs one block of the same length.
import { SharedRetrieval } from "../files/shared-retrieval.js";
import { untilAborted } from "../network/attempts.js";
import { findValue } from "./block.js";
import { type DatasetSizes, type Header, parseHeader } from "./header.js";
import { allKeyBytes, keyBytes, type Place, placeOf } from "./keys.js";

// Hashing is asynchronous. This many at a time keep it busy, and bound the pending work.
const KEYS_HASHED_AT_ONCE = 256;

/** The client's retrieval calls, held to one version of the dataset. */
export interface BlockSource {
  retrieve(start: number, count: number, signal?: AbortSignal): Promise<Uint8Array>;
  retrieveMany(starts: number[], count: number, signal?: AbortSignal): Promise<Uint8Array[]>;
}

/** One version of a dataset, read as a table. */
export class Table {
  readonly #dataset: DatasetSizes;
  readonly #source: BlockSource;
  #headerMessage: SharedRetrieval<Uint8Array> | undefined;

  constructor(dataset: DatasetSizes, source: BlockSource) {
    this.#dataset = dataset;
    this.#source = source;
  }

  async lookup(key: string | Uint8Array, signal?: AbortSignal): Promise<Uint8Array | undefined> {
    const checkedKey = keyBytes(key);
    const header = await this.#header(signal);
    const { start, tag } = await placeOf(header, checkedKey);
    const block = await this.#source.retrieve(start, header.blockLength, signal);
    return findValue(block, header.messageBytes, tag);
  }

  async lookupMany(
    keys: Iterable<string | Uint8Array>,
    signal?: AbortSignal,
  ): Promise<(Uint8Array | undefined)[]> {
    const checkedKeys = allKeyBytes(keys);
    const header = await this.#header(signal);
    const places = await placesOf(header, checkedKeys, signal);
    const starts = places.map((place) => place.start);
    // No block is parsed until all have come. A table may be malformed for some keys only, and
    // stopping early would show the servers which batch held one of those.
    const blocks = await this.#source.retrieveMany(starts, header.blockLength, signal);
    return findValues(blocks, header.messageBytes, places);
  }

  /** Returns the checked header. It is retrieved once, and again only if that retrieval fails. */
  async #header(signal: AbortSignal | undefined): Promise<Header> {
    signal?.throwIfAborted();
    if (!this.#headerMessage || this.#headerMessage.isAborted) {
      this.#headerMessage = this.#retrieveHeader();
    }
    this.#headerMessage.keepFor(signal);
    const message = await untilAborted(this.#headerMessage.result, signal);
    return parseHeader(message, this.#dataset);
  }

  #retrieveHeader(): SharedRetrieval<Uint8Array> {
    const retrieval = new SharedRetrieval((signal) => this.#source.retrieve(0, 1, signal));
    retrieval.result.catch(() => {
      if (this.#headerMessage === retrieval) this.#headerMessage = undefined;
    });
    return retrieval;
  }
}

/** Searches every block, even after a malformed one, so that the time does not show which it was. */
function findValues(
  blocks: readonly Uint8Array[],
  messageBytes: number,
  places: readonly Place[],
): (Uint8Array | undefined)[] {
  const values: (Uint8Array | undefined)[] = [];
  let failure: unknown;
  for (const [n, block] of blocks.entries()) {
    try {
      values.push(findValue(block, messageBytes, places[n]!.tag));
    } catch (error) {
      failure ??= error;
    }
  }
  if (failure) throw failure;
  return values;
}

async function placesOf(
  header: Header,
  keys: readonly Uint8Array[],
  signal: AbortSignal | undefined,
): Promise<Place[]> {
  const places: Place[] = [];
  for (let first = 0; first < keys.length; first += KEYS_HASHED_AT_ONCE) {
    signal?.throwIfAborted();
    const group = keys.slice(first, first + KEYS_HASHED_AT_ONCE);
    places.push(...(await Promise.all(group.map((key) => placeOf(header, key)))));
  }
  return places;
}
