// Two queries must never reach one server. So work runs only on connections over which the servers
// were compared, and a Connection never reconnects: whatever replaces one is compared first.
import { BusyError, LostError } from "../errors.js";
import { Attempts } from "./attempts.js";
import { checkIndependent, type ServerReport } from "./comparison.js";
import { Replica } from "./replica.js";
import type { Connection, Connector } from "./transport.js";

/** The replicas of one try, and in the same order what each said when they were compared. */
export interface ServerGroup {
  replicas: readonly Replica[];
  reports: readonly ServerReport[];
}

/** One try at some calls. It may run several times, and must draw new randomness each time. */
export type Work<Result> = (group: ServerGroup, signal: AbortSignal) => Promise<Result>;

// NATs commonly forget a connection after a few idle minutes.
const MAX_AGE_MS = 60_000;

/** Keeps a connection to every server, and runs work on them once they have been compared. */
export class ServerPool {
  readonly #connectors: readonly Connector[];
  readonly #attempts: Attempts;
  #connections: readonly Connection[] = [];
  #comparison: Promise<ServerGroup> | undefined;
  #comparedAt = 0;

  constructor(connectors: readonly Connector[], timeoutMs: number) {
    this.#connectors = connectors;
    this.#attempts = new Attempts(timeoutMs);
  }

  /** Runs `work`, and starts it over if a server is busy or a connection is lost. */
  run<Result>(work: Work<Result>): Promise<Result> {
    return this.#attempts.run(async (signal) => {
      const comparison = this.#currentComparison();
      try {
        return await work(await comparison, signal);
      } catch (error) {
        // Another failed call may have led to a newer comparison already.
        if (comparison === this.#comparison) this.#forgetComparison(error);
        throw error;
      }
    });
  }

  /** Returns what the servers say of themselves. They are asked only if no comparison holds. */
  reports(): Promise<readonly ServerReport[]> {
    return this.run(async (group) => group.reports);
  }

  close(): void {
    this.#attempts.close();
    this.#retireConnections();
  }

  #currentComparison(): Promise<ServerGroup> {
    // This uses the wall clock, because that runs on while the machine sleeps.
    const ageMs = Math.abs(Date.now() - this.#comparedAt);
    if (ageMs > MAX_AGE_MS) this.#retireConnections();
    const allOpen = this.#connections.every((connection) => connection.open);
    if (this.#comparison && allOpen) return this.#comparison;

    this.#replaceClosedConnections();
    const replicas = this.#connections.map((connection) => new Replica(connection));
    this.#comparedAt = Date.now();
    this.#comparison = this.#attempts.once((signal) => compare(replicas, signal));
    return this.#comparison;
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

async function compare(replicas: readonly Replica[], signal: AbortSignal): Promise<ServerGroup> {
  const reports = await Promise.all(replicas.map((replica) => replica.describe(signal)));
  checkIndependent(reports);
  return { replicas, reports };
}
