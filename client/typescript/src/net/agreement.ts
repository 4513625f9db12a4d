// What the servers say of themselves, and whether they may share a retrieval.

import { hex } from "../bytes.js";
import { DatasetError, printable, ServerError, UsageError } from "../errors.js";
import { type DescribeResponse, Feature } from "../gen/pcbr/v1/pcbr_pb.js";
import { type Manifest, parseManifest } from "../manifest.js";

const SHOWN_DATASETS = 2; // all that a pcbr server holds

export interface Description {
  server: string;
  instance: string;
  operator: string;
  manifests: Manifest[];
  /** By dataset id, and not yet checked. */
  summaries: Map<string, Uint8Array>;
  maxRequestBytes: number;
  maxQueries: number;
  hasBuckets: boolean;
}

export async function parseDescription(
  server: string,
  response: DescribeResponse,
): Promise<Description> {
  const { datasets, instanceId, limits, operatorId } = response;
  if (datasets.length < 1 || datasets.length > 64) {
    throw new ServerError(server, `lists ${datasets.length} datasets, not 1 to 64`);
  }
  if (!instanceId.length) throw new ServerError(server, "has no instance id");
  if (!limits || limits.maxQueries < 1 || limits.maxRequestBytes < 2 ** 20) {
    throw new ServerError(server, "has limits below the protocol's least");
  }
  const manifests = await Promise.all(
    datasets.map(({ manifest }) => parseManifest(server, manifest)),
  );
  const summaries = manifests.map(({ id }, n) => [id, datasets[n]!.summary] as const);
  return {
    server,
    instance: hex(instanceId),
    operator: operatorId,
    manifests,
    summaries: new Map(summaries.filter(([, stored]) => stored.length)),
    maxQueries: limits.maxQueries,
    hasBuckets: response.features.includes(Feature.BUCKETS),
    maxRequestBytes: limits.maxRequestBytes,
  };
}

export function checkIndependent(descriptions: readonly Description[]): void {
  for (const [index, one] of descriptions.entries()) {
    for (const other of descriptions.slice(index + 1)) {
      const both = `${one.server} and ${other.server}`;
      if (one.instance === other.instance) throw new UsageError(`${both} are the same server`);
      if (one.operator && one.operator === other.operator) {
        throw new UsageError(`${both} have the same operator, "${printable(one.operator)}"`);
      }
    }
  }
}

export function chooseDataset(descriptions: readonly Description[], pinned?: string): Manifest {
  const positions = (id: string) =>
    descriptions.map(({ manifests }) => manifests.findIndex((manifest) => manifest.id === id));
  const age = ({ id }: Manifest) => positions(id).reduce((sum, position) => sum + position);
  const [newest] = descriptions[0]!.manifests
    .filter(({ id }) => (pinned ?? id) === id && !positions(id).includes(-1))
    .sort((one, other) => age(one) - age(other));
  if (newest) return newest;
  const holdings = descriptions.map(describeHoldings).join(", ");
  if (!pinned) throw new DatasetError(`the servers have no dataset in common (${holdings})`);
  const { server } = descriptions[positions(pinned).indexOf(-1)]!;
  throw new DatasetError(`${server} does not serve the dataset ${pinned} (${holdings})`);
}

/** A server's newest datasets, by enough of their ids to tell them apart. */
function describeHoldings({ server, manifests }: Description): string {
  const ids = manifests.slice(0, SHOWN_DATASETS).map(({ id }) => id.slice(0, 12));
  if (manifests.length > SHOWN_DATASETS) ids.push(`${manifests.length - SHOWN_DATASETS} more`);
  return `${server} has ${ids.join(" and ")}`;
}
