import { BusyError, LostError, UsageError } from "../errors.js";

const FIRST_WAIT_MS = 100;
const LONGEST_WAIT_MS = 5000;
// Connections that were opened together reach their servers' maximum age at about the same time.
const MAX_LOSSES = 2;
// A server allows 128 streams, counts one for a while after its end, and refuses the excess.
const MAX_RUNNING = 64;

type Operation<Result> = (signal: AbortSignal) => Promise<Result>;

/** Starts an operation over while a server is busy, or when a connection is lost under it. */
export class Attempts {
  readonly #timeoutMs: number;
  readonly #inProgress = new Set<AbortController>();
  #closedError: UsageError | undefined;
  readonly #waiting: (() => void)[] = [];
  #running = 0;

  constructor(timeoutMs: number) {
    this.#timeoutMs = timeoutMs;
  }

  /** Waits for a turn, and then repeats the operation until it succeeds or fails for good. */
  async run<Result>(operation: Operation<Result>, cancel?: AbortSignal): Promise<Result> {
    if (this.#running < MAX_RUNNING) this.#running += 1;
    else await new Promise<void>((resolve) => this.#waiting.push(resolve));
    try {
      return await this.#repeat(operation, cancel);
    } finally {
      this.#passTurnOn();
    }
  }

  #passTurnOn(): void {
    const wakeNext = this.#waiting.shift();
    if (wakeNext) wakeNext();
    else this.#running -= 1;
  }

  async #repeat<Result>(operation: Operation<Result>, cancel?: AbortSignal): Promise<Result> {
    let busyDeadline: number | undefined;
    let losses = 0;
    let backoffMs = FIRST_WAIT_MS;
    while (true) {
      try {
        return await this.once(operation, cancel);
      } catch (error) {
        if (error instanceof LostError) {
          losses += 1;
          if (losses > MAX_LOSSES) throw error;
        } else if (error instanceof BusyError) {
          busyDeadline ??= performance.now() + this.#timeoutMs;
          // The jitter keeps clients that were refused together from returning together.
          const waitMs = (backoffMs * (1 + Math.random())) / 2;
          if (performance.now() + waitMs >= busyDeadline) throw error;
          await this.once((signal) => sleep(waitMs, signal), cancel);
        } else {
          throw error;
        }
      }
      backoffMs = Math.min(2 * backoffMs, LONGEST_WAIT_MS);
    }
  }

  close(): void {
    this.#closedError = new UsageError("the client is closed");
    for (const attempt of this.#inProgress) attempt.abort(this.#closedError);
  }

  /** Runs the operation once. Its signal fires when it ends, on `cancel`, or on closing. */
  async once<Result>(operation: Operation<Result>, cancel?: AbortSignal): Promise<Result> {
    if (this.#closedError) throw this.#closedError;
    cancel?.throwIfAborted();
    const attempt = new AbortController();
    const passOn = () => attempt.abort(cancel?.reason);
    cancel?.addEventListener("abort", passOn, { signal: attempt.signal });
    this.#inProgress.add(attempt);
    try {
      return await operation(attempt.signal);
    } finally {
      this.#inProgress.delete(attempt);
      // Once one server has failed, the others' answers are of no use.
      attempt.abort();
    }
  }
}

/** Settles as `work` does, unless the signal fires first. Then it fails with the signal's reason. */
export function untilAborted<Result>(work: Promise<Result>, signal?: AbortSignal): Promise<Result> {
  if (!signal) return work;
  return new Promise((resolve, reject) => {
    const giveUp = () => reject(signal.reason);
    if (signal.aborted) giveUp();
    signal.addEventListener("abort", giveUp);
    work.then(resolve, reject).finally(() => signal.removeEventListener("abort", giveUp));
  });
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
