// Regions: a reader shows which part of the dataset holds a block, and hides the place inside it.
//
// A query covers the extent of the region in which its block starts: that region, and enough of the
// next for a block that crosses the border. Every scheme then runs with the extent as its dataset.
// All that a server sees follows from the region's number, its length and the block length.
import { extentOf, type Shape } from "./blocks.js";

// One proof page's worth, so that every region begins where a proof page does.
const FEWEST_MESSAGES = 32;
// With fewer blocks in a region, its extent would nearly name the block.
const FEWEST_BLOCKS = 8;

/**
 * Returns the messages in a region of at least that size, for blocks of that length. It is a power
 * of two, so that two readers' grids never cut each other into smaller parts.
 */
export function regionMessages(regionBytes: number, messageBytes: number, blockLength = 1): number {
  const fewest = Math.max(regionBytes / messageBytes, FEWEST_BLOCKS * blockLength);
  let messages = FEWEST_MESSAGES;
  while (messages < fewest) messages *= 2;
  return messages;
}

/** Returns the most bytes that a range can have, at any alignment, without widening its region. */
export function longestRead(regionBytes: number, messageBytes: number): number {
  const blockLength = regionMessages(regionBytes, messageBytes) / FEWEST_BLOCKS;
  return (blockLength - 1) * messageBytes;
}

/** The regions of an array, for blocks of one length. The last region takes the remainder. */
export class Grid {
  readonly #array: Shape;
  readonly #blockLength: number;
  readonly #regionMessages: number;
  readonly #lastRegion: number;

  /** Without a region size, the whole array is the only region. */
  constructor(array: Shape, regionBytes: number | undefined, blockLength: number) {
    this.#array = array;
    this.#blockLength = blockLength;
    this.#regionMessages = array.messages;
    if (regionBytes !== undefined) {
      this.#regionMessages = regionMessages(regionBytes, array.messageBytes, blockLength);
    }
    this.#lastRegion = Math.max(0, Math.floor(array.messages / this.#regionMessages) - 1);
  }

  /** Returns the number of the region to which a block from `start` belongs. */
  regionOf(start: number): number {
    return Math.min(Math.floor(start / this.#regionMessages), this.#lastRegion);
  }

  /** Returns the messages that the queries for a region's blocks cover. */
  extent(region: number): Shape {
    const first = region * this.#regionMessages;
    if (region === this.#lastRegion) return extentOf(this.#array, first, this.#array.messages);
    return extentOf(this.#array, first, first + this.#regionMessages + this.#blockLength - 1);
  }

  get widestExtent(): Shape {
    const first = this.extent(0);
    const last = this.extent(this.#lastRegion);
    return first.messages > last.messages ? first : last;
  }
}
