// Which servers the next try of a retrieval uses. That follows from who has failed and from a fixed
// order, never from the decoded bytes. The order is the Python client's.
import { ServerError, VerificationError } from "../errors.js";

/** Yields all servers, then all but one, all but two, and pairs, each in the given order. */
export function* groupsToTry(servers: readonly string[], fewest: number): Generator<string[]> {
  const count = servers.length;
  for (const size of new Set([count, count - 1, count - 2, 2])) {
    if (size >= fewest) yield* combinations(servers, size);
  }
}

function* combinations(servers: readonly string[], size: number): Generator<string[]> {
  if (size === 0) {
    yield [];
    return;
  }
  for (let first = 0; first + size <= servers.length; first++) {
    for (const rest of combinations(servers.slice(first + 1), size - 1)) {
      yield [servers[first]!, ...rest];
    }
  }
}

/** What has failed in the tries of one retrieval. Servers are known by their addresses. */
export class GroupSearch {
  readonly #fewest: number;
  readonly #preferred: string[][];
  /** The servers that were down, stalled or broke the protocol. */
  readonly blamed = new Map<string, ServerError>();
  readonly #groupsWithWrongBytes = new Set<string>();
  #wrongBytes: VerificationError | undefined;

  /** `preferred` is a group that has worked lately, and is tried first. */
  constructor(fewest: number, preferred: string[] | undefined) {
    this.#fewest = fewest;
    this.#preferred = preferred ? [preferred] : [];
  }

  /** Returns the first group of these servers that has not failed, or undefined if all have. */
  next(available: readonly string[]): string[] | undefined {
    const isUsable = (server: string) => available.includes(server) && !this.blamed.has(server);
    const mayWork = (group: string[]) =>
      group.every(isUsable) && !this.#groupsWithWrongBytes.has(group.join(" "));
    const preferred = this.#preferred.find(mayWork);
    if (preferred) return preferred;
    for (const group of groupsToTry(available, this.#fewest)) {
      if (mayWork(group)) return group;
    }
    return undefined;
  }

  /** Notes why a group failed, and returns whether another could do better. */
  noteFailure(group: readonly string[], error: unknown): boolean {
    if (error instanceof VerificationError) {
      this.#groupsWithWrongBytes.add(group.join(" "));
      this.#wrongBytes ??= error;
      return true;
    }
    if (error instanceof ServerError && group.includes(error.server)) {
      this.blamed.set(error.server, error);
      return true;
    }
    return false;
  }

  /** The error to report when no group is left. */
  get failure(): Error | undefined {
    return this.#wrongBytes ?? [...this.blamed.values()].at(-1);
  }
}
