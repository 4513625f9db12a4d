import { BusyError, LostError, UsageError } from "../errors.js";

const FIRST_WAIT_MS = 100;
const LONGEST_WAIT_MS = 5000;
// Connections that were opened together reach their servers' maximum age at about the same time.
const MAX_LOSSES = 2;
// A server allows 128 streams, counts one for a while after its end, and refuses the excess.
const MAX_RUNNING = 64;

/** Starts an operation over while a server is busy, or when a connection is lost under it. */
export class Attempts {
  readonly #timeoutMs: number;
  readonly #open = new Set<AbortController>();
  #closed: UsageError | undefined;
  readonly #waiting: (() => void)[] = [];
  #running = 0;

  constructor(timeoutMs: number) {
    this.#timeoutMs = timeoutMs;
  }

  async run<Result>(operation: (signal: AbortSignal) => Promise<Result>): Promise<Result> {
    if (this.#running < MAX_RUNNING) this.#running++;
    else await new Promise<void>((resolve) => this.#waiting.push(resolve));
    try {
      return await this.#repeat(operation);
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.#running--;
    }
  }

  async #repeat<Result>(operation: (signal: AbortSignal) => Promise<Result>): Promise<Result> {
    let deadline: number | undefined;
    let losses = 0;
    for (let longest = FIRST_WAIT_MS; ; longest = Math.min(2 * longest, LONGEST_WAIT_MS)) {
      try {
        return await this.once(operation);
      } catch (error) {
        if (error instanceof LostError && ++losses <= MAX_LOSSES) continue;
        if (!(error instanceof BusyError)) throw error;
        deadline ??= performance.now() + this.#timeoutMs;
        // The jitter keeps clients that were refused together from returning together.
        const wait = (longest * (1 + Math.random())) / 2;
        if (performance.now() + wait >= deadline) throw error;
        await this.once((signal) => sleep(wait, signal));
      }
    }
  }

  close(): void {
    this.#closed = new UsageError("the client is closed");
    for (const attempt of this.#open) attempt.abort(this.#closed);
  }

  /** The signal fires when the operation ends or the client closes. */
  async once<Result>(operation: (signal: AbortSignal) => Promise<Result>): Promise<Result> {
    if (this.#closed) throw this.#closed;
    const attempt = new AbortController();
    this.#open.add(attempt);
    try {
      return await operation(attempt.signal);
    } finally {
      this.#open.delete(attempt);
      // Once one server has failed, the others' answers are of no use.
      attempt.abort();
    }
  }
}

function sleep(milliseconds: number, signal: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(resolve, milliseconds);
    signal.addEventListener("abort", () => {
      clearTimeout(timer);
      reject(signal.reason);
    });
  });
}
