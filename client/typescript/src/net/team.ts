// Two queries must never reach one server. So work runs only on connections over which the servers
// were compared, and a Connection never reconnects: whatever replaces one is compared first.

import { BusyError, LostError } from "../errors.js";
import { checkIndependent, type Description } from "./agreement.js";
import { Attempts } from "./attempts.js";
import { Replica } from "./replica.js";
import type { Connection } from "./transport.js";

export interface Compared {
  replicas: readonly Replica[];
  descriptions: readonly Description[];
}

// NATs commonly forget a connection after a few idle minutes.
const MAX_AGE_MS = 60_000;

export class Team {
  readonly #connectors: readonly (() => Connection)[];
  readonly #attempts: Attempts;
  #connections: readonly Connection[] = [];
  #comparison: Promise<Compared> | undefined;
  #comparedAt = 0;

  constructor(connectors: readonly (() => Connection)[], timeoutMs: number) {
    this.#connectors = connectors;
    this.#attempts = new Attempts(timeoutMs);
  }

  /** `work` may run several times, and must draw new randomness each time. */
  run<Result>(work: (compared: Compared, signal: AbortSignal) => Promise<Result>): Promise<Result> {
    return this.#attempts.run(async (signal) => {
      const comparison = this.#current();
      try {
        return await work(await comparison, signal);
      } catch (error) {
        if (comparison === this.#comparison) {
          this.#comparison = undefined;
          // What silenced one connection may have silenced all.
          if (!(error instanceof BusyError || error instanceof LostError)) this.#retire();
        }
        throw error;
      }
    });
  }

  close(): void {
    this.#attempts.close();
    this.#retire();
  }

  #current(): Promise<Compared> {
    // The wall clock, because it runs on while the machine sleeps.
    if (Math.abs(Date.now() - this.#comparedAt) > MAX_AGE_MS) this.#retire();
    if (this.#comparison && this.#connections.every(({ open }) => open)) return this.#comparison;
    this.#connections = this.#connectors.map((connect, n) =>
      this.#connections[n]?.open ? this.#connections[n] : connect(),
    );
    const replicas = this.#connections.map((connection) => new Replica(connection));
    this.#comparedAt = Date.now();
    this.#comparison = this.#attempts.once(async (signal) => {
      const descriptions = await Promise.all(replicas.map((replica) => replica.describe(signal)));
      checkIndependent(descriptions);
      return { replicas, descriptions };
    });
    return this.#comparison;
  }

  #retire(): void {
    for (const connection of this.#connections) connection.retire();
  }
}
