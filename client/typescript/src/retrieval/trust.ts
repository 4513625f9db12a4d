// Which summary a client may check proofs against.
import { equal, hex, sha256 } from "../bytes.js";
import { DatasetError } from "../errors.js";
import type { Manifest } from "../manifest.js";
import type { ServerReport } from "../network/comparison.js";
import type { Settings } from "../options.js";
import { parseSummary, type Summary } from "../summary.js";

/** Returns the summary to trust, or undefined if the client must use the whole tables. */
export async function trustedSummary(
  reports: readonly ServerReport[],
  manifest: Manifest,
  settings: Settings,
): Promise<Summary | undefined> {
  const reported = reports.map((report) => report.summaries.get(manifest.id));
  let stored: Uint8Array | undefined;
  if (settings.summarySha256) {
    stored = await matchingLongId(reported, manifest.id, settings.summarySha256);
  } else if (settings.dataset) {
    // A short pinned id is all that the client trusts, and it does not cover the summary.
    return undefined;
  } else {
    stored = sharedByAll(reported);
  }
  if (!stored) return undefined;
  return parseSummary(stored, manifest);
}

/** Returns the summary that has the long id's hash, or undefined if no server has any summary. */
async function matchingLongId(
  reported: readonly (Uint8Array | undefined)[],
  datasetId: string,
  summarySha256: string,
): Promise<Uint8Array | undefined> {
  const summaries = reported.filter((stored) => stored !== undefined);
  if (summaries.length === 0) return undefined;
  const hashes = await Promise.all(summaries.map(async (stored) => hex(await sha256(stored))));
  if (hashes.includes(summarySha256)) return summaries[hashes.indexOf(summarySha256)];
  const held = [...new Set(hashes)].map((hash) => `${datasetId}-${hash}`).join(", ");
  throw new DatasetError(
    `the servers have a summary that does not match the long id: they hold ${held}`,
  );
}

function sharedByAll(reported: readonly (Uint8Array | undefined)[]): Uint8Array | undefined {
  const first = reported[0];
  if (!first) return undefined;
  const allAgree = reported.every((other) => other !== undefined && equal(other, first));
  return allAgree ? first : undefined;
}
