// Which version of the dataset answers a URL. Each URL holds a ticket, which stands for one version
// for good. A pinned worker's ticket begins with the id. An unpinned worker's is tied to the newest
// version at its first use, so that a web page that reads nothing calls no server.
import type { Client } from "../client.js";
import { DatasetError } from "../errors.js";
import type { Windows } from "../files/windows.js";
import type { HistoryStore } from "./history.js";

export interface Version {
  client: Client;
  windows: Windows;
}

/** Connects to the version with that id, or else to the one that the worker's options choose. */
export type Connect = (datasetId?: string) => Promise<Version>;

/** A URL's version can be read no more. */
export class GoneError extends Error {}

const MAX_TICKETS = 1024;
// Few versions stay open, since each has a cache of windows.
const MAX_OPEN_VERSIONS = 2;
const ID_DIGITS = 64;
const OTHER_VERSION = "the URL belongs to a version of the dataset that the worker has left";

export class Versions {
  readonly #connect: Connect;
  readonly #history: HistoryStore;
  readonly #pinnedId: string | undefined;
  /** The latest versions, by id. */
  readonly #open = new Map<string, Version>();
  /**
   * The version of each ticket that is being looked up, or whose version is open. The key
   * `undefined` is for the pinned version, or without a pin for the URLs that have no ticket.
   */
  readonly #byTicket = new Map<string | undefined, Promise<Version>>();

  constructor(connect: Connect, history: HistoryStore, pin: unknown) {
    this.#connect = connect;
    this.#history = history;
    // It goes into URLs before `connect` can refuse a malformed one.
    if (typeof pin === "string")
      this.#pinnedId = pin.slice(0, ID_DIGITS).toLowerCase().replace(/\W/g, "");
  }

  async newTicket(): Promise<string> {
    const ticket = crypto.randomUUID();
    if (this.#pinnedId !== undefined) return `${this.#pinnedId}-${ticket}`;
    await this.#history.update((history) => {
      history.tickets = [...history.tickets, { ticket }].slice(-MAX_TICKETS);
    });
    return ticket;
  }

  /** Returns a ticket's version. The URLs of earlier releases have no ticket, and share one. */
  of(ticket: string | undefined): Promise<Version> {
    const hasPinnedId = ticket?.startsWith(`${this.#pinnedId}-`);
    const key = hasPinnedId ? undefined : ticket;
    let version = this.#byTicket.get(key);
    if (!version) {
      version = this.#lookUp(key);
      this.#byTicket.set(key, version);
      version.catch(() => this.#byTicket.delete(key));
    }
    return version;
  }

  /** Returns what an error means for a URL whose version is settled. */
  explain(error: unknown): unknown {
    const isWithdrawn = error instanceof DatasetError && this.#pinnedId === undefined;
    return isWithdrawn ? new GoneError(error.message) : error;
  }

  async #lookUp(ticket: string | undefined): Promise<Version> {
    if (ticket === undefined)
      return this.#pinnedId === undefined ? this.#newest() : this.#connect();
    const entry = await this.#history.update(({ tickets }) =>
      tickets.find((each) => each.ticket === ticket),
    );
    if (!entry) throw new GoneError(OTHER_VERSION);
    if (this.#pinnedId !== undefined) {
      if (entry.datasetId !== this.#pinnedId) throw new GoneError(OTHER_VERSION);
      return this.of(undefined);
    }
    if (entry.datasetId) {
      return this.#withId(entry.datasetId).catch((error) => Promise.reject(this.explain(error)));
    }
    const version = await this.#newest();
    await this.#history.update(({ tickets }) => {
      const stored = tickets.find((each) => each.ticket === ticket);
      if (stored) stored.datasetId = version.client.info.id;
    });
    return version;
  }

  /** Takes the servers' newest version. If the worker has left that, it stays with its latest. */
  async #newest(): Promise<Version> {
    const offered = await this.#connect();
    const offeredId = offered.client.info.id;
    const latestId = await this.#history.update(({ taken }) => {
      if (!taken.includes(offeredId)) taken.push(offeredId);
      return taken.at(-1)!;
    });
    if (latestId === offeredId) return this.#keep(offered);
    offered.client.close();
    try {
      return this.#keep(await this.#connect(latestId));
    } catch (error) {
      if (!(error instanceof DatasetError)) throw error;
      throw new DatasetError(
        `the servers have gone back to ${offeredId}, which the worker has left: pin it to read it`,
      );
    }
  }

  async #withId(datasetId: string): Promise<Version> {
    const open = this.#open.get(datasetId);
    if (open) return open;
    // Naming the id costs the whole index, so first see whether it is the servers' newest.
    const offered = await this.#connect();
    if (offered.client.info.id === datasetId) return this.#keep(offered);
    offered.client.close();
    return this.#keep(await this.#connect(datasetId));
  }

  /** Keeps a version open. If it is open already, this returns that one, with its cache. */
  #keep(version: Version): Version {
    const { id } = version.client.info;
    const open = this.#open.get(id);
    if (open) {
      version.client.close();
      return open;
    }
    this.#open.set(id, version);
    if (this.#open.size > MAX_OPEN_VERSIONS) {
      // It is not closed, since bodies may still be reading from it.
      const [oldest] = this.#open.keys();
      this.#open.delete(oldest!);
      for (const ticket of this.#byTicket.keys()) {
        if (ticket !== undefined) this.#byTicket.delete(ticket);
      }
    }
    return version;
  }
}
