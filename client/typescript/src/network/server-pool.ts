// Two queries must never reach one server. So work runs only on connections over which the servers
// were compared, and a Connection never reconnects: whatever replaces one is compared first.
import { BusyError, LostError, ServerError, WithdrawnError } from "../errors.js";
import { Attempts, untilAborted } from "./attempts.js";
import { checkIndependent, type ServerReport, serves } from "./comparison.js";
import { GroupSearch } from "./group-search.js";
import { Replica } from "./replica.js";
import type { Connection, Connector } from "./transport.js";

/** The replicas of one try, and in the same order what each said when they were compared. */
export interface ServerGroup {
  replicas: readonly Replica[];
  reports: readonly ServerReport[];
}

/** The servers that described themselves, of which no two are one, and why the others did not. */
interface Comparison extends ServerGroup {
  failures: readonly ServerError[];
}

/** One try at some calls. It may run several times, and must draw new randomness each time. */
export type Work<Result> = (group: ServerGroup, signal: AbortSignal) => Promise<Result>;

// NATs commonly forget a connection after a few idle minutes. A server that was left out is tried
// again after the same time.
const MAX_AGE_MS = 60_000;
// A description needs no pass, so a server that can be spared is not waited for any longer.
const DESCRIBE_MS = 10_000;

/** Keeps a connection to every server, and runs work on them once they have been compared. */
export class ServerPool {
  readonly #connectors: readonly Connector[];
  readonly #fewest: number;
  readonly #attempts: Attempts;
  #connections: readonly Connection[] = [];
  #comparison: Promise<Comparison> | undefined;
  /** The connections that the comparison holds for. It is made anew when one of them closes. */
  #compared: readonly Connection[] = [];
  #comparedAt = 0;
  /** The group that worked last, if it left a server out, and since when it has been used. */
  #smallerGroup: { addresses: string[]; since: number } | undefined;

  /** A try uses at least `fewest` servers. */
  constructor(connectors: readonly Connector[], fewest: number, timeoutMs: number) {
    this.#connectors = connectors;
    this.#fewest = fewest;
    this.#attempts = new Attempts(timeoutMs);
  }

  /** The addresses in use, without those that have been left out. */
  get addresses(): string[] {
    return [...(this.#smallerGroup?.addresses ?? this.#connections.map(({ address }) => address))];
  }

  /**
   * Runs `work` on servers that hold the dataset. It starts over if a server is busy or a
   * connection is lost. After any other failure it tries smaller groups, if a server can be spared.
   */
  async run<Result>(
    work: Work<Result>,
    datasetId: string | undefined,
    signal?: AbortSignal,
  ): Promise<Result> {
    const search = new GroupSearch(this.#fewest, this.#recentGroup());
    let hasSeenWithdrawal = false;
    while (true) {
      let addresses: string[] = [];
      const workOnNextGroup = async (comparison: Comparison, attempt: AbortSignal) => {
        addresses = search.next(this.#holders(comparison, datasetId)) ?? [];
        if (addresses.length === 0) throw search.failure;
        const result = await work(groupOf(comparison, addresses), attempt);
        this.#settleOn(addresses, [...search.blamed.values(), ...comparison.failures]);
        return result;
      };
      try {
        return await untilAborted(this.#runCompared(workOnNextGroup, signal), signal);
      } catch (error) {
        if (!this.#canSpareOne || signal?.aborted) throw error;
        // The next comparison shows who has dropped the dataset.
        if (error instanceof WithdrawnError && !hasSeenWithdrawal) hasSeenWithdrawal = true;
        else if (addresses.length === 0 || !search.noteFailure(addresses, error)) throw error;
      }
    }
  }

  /** Returns what the servers say of themselves: those that hold the dataset, if enough do. */
  reports(datasetId?: string): Promise<readonly ServerReport[]> {
    return this.#runCompared(async (comparison) => {
      const holders = this.#holders(comparison, datasetId);
      const isNews = !this.#smallerGroup && holders.length < this.#connectors.length;
      if (isNews) this.#settleOn(holders, comparison.failures);
      return groupOf(comparison, holders).reports;
    });
  }

  /** Makes the next call ask the servers anew what they hold. */
  forgetReports(): void {
    this.#comparison = undefined;
  }

  close(): void {
    this.#attempts.close();
    this.#retireConnections();
  }

  get #canSpareOne(): boolean {
    return this.#connectors.length > this.#fewest;
  }

  #runCompared<Result>(
    work: (comparison: Comparison, attempt: AbortSignal) => Promise<Result>,
    signal?: AbortSignal,
  ): Promise<Result> {
    return this.#attempts.run(async (attempt) => {
      const comparison = this.#currentComparison();
      try {
        return await work(await comparison, attempt);
      } catch (error) {
        // Another failed call may have led to a newer comparison already.
        const isCurrent = comparison === this.#comparison;
        if (isCurrent && !signal?.aborted) this.#forgetComparison(error);
        throw error;
      }
    }, signal);
  }

  /** Returns the servers that hold the dataset. If too few do, it returns all, for the error. */
  #holders({ reports }: Comparison, datasetId: string | undefined): string[] {
    const holders = reports.filter((report) => !datasetId || serves(report, datasetId));
    const enough = holders.length >= this.#fewest ? holders : reports;
    return enough.map((report) => report.server);
  }

  #recentGroup(): string[] | undefined {
    if (!this.#smallerGroup || ageOf(this.#smallerGroup.since) > MAX_AGE_MS) return undefined;
    return this.#smallerGroup.addresses;
  }

  /** Keeps a group that has worked, and warns about each server that it newly leaves out. */
  #settleOn(addresses: string[], failures: readonly ServerError[]): void {
    for (const address of this.addresses) {
      if (addresses.includes(address)) continue;
      const failure = failures.find(({ server }) => server === address);
      const reason = failure?.message ?? "the dataset could be read and verified only without it";
      console.warn(`pcbr: carrying on without ${address}: ${reason}`);
    }
    if (addresses.length === this.#connectors.length) {
      this.#smallerGroup = undefined;
    } else if (addresses.join(" ") !== this.#recentGroup()?.join(" ")) {
      this.#smallerGroup = { addresses, since: Date.now() };
    }
  }

  #currentComparison(): Promise<Comparison> {
    const isOld = ageOf(this.#comparedAt) > MAX_AGE_MS;
    if (isOld) this.#retireConnections();
    const allOpen = this.#compared.every((connection) => connection.open);
    if (this.#comparison && allOpen && !isOld) return this.#comparison;

    this.#replaceClosedConnections();
    const connections = this.#connections;
    this.#compared = connections;
    this.#comparedAt = Date.now();
    this.#comparison = this.#attempts.once((signal) => this.#compare(connections, signal));
    return this.#comparison;
  }

  async #compare(connections: readonly Connection[], signal: AbortSignal): Promise<Comparison> {
    const failures: ServerError[] = [];
    const ask = async (connection: Connection) => {
      const replica = new Replica(connection);
      try {
        const report = await replica.describe(signal, this.#canSpareOne ? DESCRIBE_MS : undefined);
        return [{ connection, replica, report }];
      } catch (error) {
        if (!(error instanceof ServerError)) throw error;
        failures.push(error);
        if (connections.length - failures.length < this.#fewest) throw error;
        return [];
      }
    };
    const answered = (await Promise.all(connections.map(ask))).flat();
    const reports = answered.map(({ report }) => report);
    checkIndependent(reports);
    const isLatest = this.#compared === connections;
    if (isLatest) this.#compared = answered.map(({ connection }) => connection);
    return { replicas: answered.map(({ replica }) => replica), reports, failures };
  }

  #forgetComparison(cause: unknown): void {
    this.#comparison = undefined;
    // Whatever else silenced one connection may have silenced them all.
    const concernsOneServer = cause instanceof BusyError || cause instanceof LostError;
    if (!concernsOneServer) this.#retireConnections();
  }

  #replaceClosedConnections(): void {
    this.#connections = this.#connectors.map((connect, n) => {
      const existing = this.#connections[n];
      if (existing?.open) return existing;
      return connect();
    });
  }

  #retireConnections(): void {
    for (const connection of this.#connections) connection.retire();
  }
}

/** This uses the wall clock, because that runs on while the machine sleeps. */
function ageOf(time: number): number {
  return Math.abs(Date.now() - time);
}

function groupOf({ replicas, reports }: Comparison, addresses: readonly string[]): ServerGroup {
  const isMember = (_: unknown, n: number) => addresses.includes(reports[n]!.server);
  return { replicas: replicas.filter(isMember), reports: reports.filter(isMember) };
}
