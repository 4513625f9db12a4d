// What the servers say of themselves, whether they may share a retrieval, and on which dataset.
import { hex } from "../bytes.js";
import { DatasetError, printable, ServerError, UsageError } from "../errors.js";
import { type DescribeResponse, Feature } from "../gen/pcbr/v1/pcbr_pb.js";
import { type Manifest, parseManifest } from "../manifest.js";

const SHOWN_DATASETS = 2; // all that a pcbr server holds

/** What one server said of itself. */
export interface ServerReport {
  /** The server's address. */
  server: string;
  instance: string;
  operator: string;
  /** The datasets that it serves, newest first. */
  manifests: Manifest[];
  /** The summaries by dataset id. They are not yet checked. */
  summaries: Map<string, Uint8Array>;
  maxRequestBytes: number;
  maxQueries: number;
  hasBuckets: boolean;
  hasKeys: boolean;
  hasExtents: boolean;
  /** The most messages of the data that a query may cover. Infinity if there is no limit. */
  maxExtentMessages: number;
}

export async function parseReport(
  server: string,
  response: DescribeResponse,
): Promise<ServerReport> {
  const { datasets, instanceId, limits, operatorId } = response;
  if (datasets.length < 1 || datasets.length > 64) {
    throw new ServerError(server, `lists ${datasets.length} datasets, not 1 to 64`);
  }
  if (instanceId.length === 0) throw new ServerError(server, "has no instance id");
  if (!limits || limits.maxQueries < 1 || limits.maxRequestBytes < 2 ** 20) {
    throw new ServerError(server, "has limits below the protocol's least");
  }

  const manifests = await Promise.all(
    datasets.map(({ manifest }) => parseManifest(server, manifest)),
  );
  const summaries = new Map<string, Uint8Array>();
  for (const [n, { summary }] of datasets.entries()) {
    if (summary.length > 0) summaries.set(manifests[n]!.id, summary);
  }
  return {
    server,
    instance: hex(instanceId),
    operator: operatorId,
    manifests,
    summaries,
    maxQueries: limits.maxQueries,
    hasBuckets: response.features.includes(Feature.BUCKETS),
    hasKeys: response.features.includes(Feature.KEYS),
    hasExtents: response.features.includes(Feature.EXTENTS),
    maxExtentMessages: limits.maxExtentMessages || Infinity,
    maxRequestBytes: limits.maxRequestBytes,
  };
}

/** Refuses two addresses of one server or one operator, since two queries give the block away. */
export function checkIndependent(reports: readonly ServerReport[]): void {
  for (const [index, one] of reports.entries()) {
    for (const other of reports.slice(index + 1)) {
      const both = `${one.server} and ${other.server}`;
      if (one.instance === other.instance) throw new UsageError(`${both} are the same server`);
      if (one.operator && one.operator === other.operator) {
        throw new UsageError(`${both} have the same operator, "${printable(one.operator)}"`);
      }
    }
  }
}

/** Returns the dataset with the pinned id, or else the newest. Every server must hold it. */
export function chooseDataset(reports: readonly ServerReport[], pinnedId?: string): Manifest {
  let shared = reports[0]!.manifests.filter(({ id }) => reports.every((each) => serves(each, id)));
  if (pinnedId !== undefined) shared = shared.filter(({ id }) => id === pinnedId);
  shared.sort((one, other) => ageOf(one, reports) - ageOf(other, reports));
  const newest = shared[0];
  if (newest) return newest;

  const holdings = reports.map(describeHoldings).join(", ");
  if (!pinnedId) throw new DatasetError(`the servers have no dataset in common (${holdings})`);
  const lacking = reports.find((report) => !serves(report, pinnedId))!;
  throw new DatasetError(`${lacking.server} does not serve the dataset ${pinnedId} (${holdings})`);
}

export function serves(report: ServerReport, datasetId: string): boolean {
  return report.manifests.some(({ id }) => id === datasetId);
}

/** Adds up a dataset's places in the servers' lists, which put the newest first. */
function ageOf(dataset: Manifest, reports: readonly ServerReport[]): number {
  let age = 0;
  for (const { manifests } of reports) age += manifests.findIndex(({ id }) => id === dataset.id);
  return age;
}

/** Names a server's newest datasets, by enough of their ids to tell them apart. */
function describeHoldings({ server, manifests }: ServerReport): string {
  const ids = manifests.slice(0, SHOWN_DATASETS).map(({ id }) => id.slice(0, 12));
  if (manifests.length > SHOWN_DATASETS) ids.push(`${manifests.length - SHOWN_DATASETS} more`);
  return `${server} has ${ids.join(" and ")}`;
}
