import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { BusyError, UsageError } from "./errors.js";

/** When the calls of one attempt must end. */
export interface Limit {
  deadline: number;
  signal: AbortSignal;
}

const FIRST_WAIT_MS = 100;
const LONGEST_WAIT_MS = 5000;

/** Runs operations under a timeout, and starts one over while a server is busy. */
export class Attempts {
  readonly #timeoutMs: number;
  readonly #closed = new AbortController();

  constructor(timeoutMs: number) {
    this.#timeoutMs = timeoutMs;
    setMaxListeners(0, this.#closed.signal);
  }

  async run<Result>(operation: (limit: Limit) => Promise<Result>): Promise<Result> {
    const deadline = Date.now() + this.#timeoutMs;
    for (let longest = FIRST_WAIT_MS; ; longest = Math.min(2 * longest, LONGEST_WAIT_MS)) {
      try {
        return await this.#attempt(operation, deadline);
      } catch (error) {
        // The jitter keeps clients that were refused together from returning together.
        const wait = (longest * (1 + Math.random())) / 2;
        if (!(error instanceof BusyError) || Date.now() + wait >= deadline) throw error;
        // If closing cuts the wait short, the next attempt says so.
        await sleep(wait, undefined, { signal: this.#closed.signal }).catch(() => {});
      }
    }
  }

  close(): void {
    this.#closed.abort(new UsageError("the client is closed"));
  }

  async #attempt<Result>(operation: (limit: Limit) => Promise<Result>, deadline: number) {
    const closed = this.#closed.signal;
    closed.throwIfAborted();
    const attempt = new AbortController();
    setMaxListeners(0, attempt.signal);
    const abort = () => attempt.abort(closed.reason);
    closed.addEventListener("abort", abort);
    try {
      return await operation({ deadline, signal: attempt.signal });
    } finally {
      closed.removeEventListener("abort", abort);
      // Once one server has failed, the others' answers are of no use.
      abort();
    }
  }
}
