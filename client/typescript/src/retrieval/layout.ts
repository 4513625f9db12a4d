// What one round trip asks for: the blocks of each region, and the proof pages above them.
import { UsageError } from "../errors.js";
import type { ServerReport } from "../network/comparison.js";
import type { Block, Shape } from "../schemes/blocks.js";
import { type Grid, longestRead } from "../schemes/regions.js";
import { blockAbove, extentAbove, type Tree } from "../summary.js";

/** Blocks of one length, and the extent that their queries cover. */
export interface Level {
  extent: Shape;
  blocks: Block[];
}

export interface RegionLayout {
  /** Where each of the region's blocks stands in the caller's list. */
  positions: number[];
  /** The region's blocks, and then their proof pages from the bottom up. */
  levels: Level[];
}

/** Groups blocks by region. The regions ascend, so their order does not show the caller's. */
export function layOut(tree: Tree, grid: Grid, blocks: readonly Block[]): RegionLayout[] {
  const positionsByRegion = new Map<number, number[]>();
  for (const [position, { start }] of blocks.entries()) {
    const region = grid.regionOf(start);
    if (!positionsByRegion.has(region)) positionsByRegion.set(region, []);
    positionsByRegion.get(region)!.push(position);
  }
  const regions = [...positionsByRegion.keys()].sort((one, other) => one - other);
  return regions.map((region) => {
    const positions = positionsByRegion.get(region)!;
    const bottom = { extent: grid.extent(region), blocks: positions.map((at) => blocks[at]!) };
    return { positions, levels: withProofs(tree, bottom) };
  });
}

/** Puts each region's results back in the order of the blocks that `layOut` was given. */
export function inCallersOrder<Result>(
  regions: readonly RegionLayout[],
  results: readonly Result[][],
): Result[] {
  const ordered: Result[] = [];
  for (const [region, { positions }] of regions.entries()) {
    for (const [n, position] of positions.entries()) ordered[position] = results[region]![n]!;
  }
  return ordered;
}

function withProofs(tree: Tree, bottom: Level): Level[] {
  const levels = [bottom];
  for (const pages of tree.levels.slice(1)) {
    const below = levels.at(-1)!;
    const extent = extentAbove(below.extent, pages);
    levels.push({ extent, blocks: below.blocks.map((block) => blockAbove(block, extent)) });
  }
  return levels;
}

/**
 * Fails if a server would refuse any of the grid's extents, so that the error does not depend on
 * the block. A server's limit is never adopted, since a server must not choose what it learns.
 */
export function checkExtentLimits(grid: Grid, reports: readonly ServerReport[]): void {
  const { messages, messageBytes } = grid.widestExtent;
  const strict = reports.find((report) => messages > report.maxExtentMessages);
  if (!strict) return;
  // The last region can be one message short of two regions.
  const allowedBytes = Math.ceil(strict.maxExtentMessages / 2) * messageBytes;
  const longest = longestRead(allowedBytes, messageBytes);
  const old = reports.find((report) => !report.hasExtents);
  let advice = `set region to at most ${allowedBytes} bytes, and read at most ${longest} at a time`;
  if (old) advice = `that needs the option region, and ${old.server} is too old for it`;
  throw new UsageError(
    `${strict.server} answers queries over at most ${strict.maxExtentMessages} messages, ` +
      `not ${messages}: ${advice}. With region, the servers learn which region is read`,
  );
}
