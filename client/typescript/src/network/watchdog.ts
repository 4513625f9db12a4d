// A client's calls share one link, so a call that waits while others move is not stalled. But only
// calls that begin before its first deadline can extend that, or traffic would hide a stall for ever.
import { MAX_TIMEOUT_MS } from "../options.js";

// Less than this in a whole timeout is a trickle. It is one HTTP/2 frame, and one TLS record.
const PROGRESS_BYTES = 16 * 2 ** 10;
// An upload vanishes into buffers, where its progress cannot be seen. It gets the time that it
// needs on 1 Mbit/s, with a fifth of that for overheads.
const UPLOAD_BYTES_PER_MS = 100;

/** What one call tells the watchdog. */
export interface Watch {
  received(bytes: number): void;
  end(succeeded: boolean): void;
}

interface WatchedCall {
  readonly firstDeadline: number;
  deadline: number;
}

/** Tells a call that has stalled from one on a slow link. */
export class Watchdog {
  readonly #timeoutMs: number;
  readonly #calls = new Set<WatchedCall>();
  #openRequestBytes = 0;

  constructor(timeoutMs: number) {
    this.#timeoutMs = timeoutMs;
  }

  /** Starts watching a call, and runs `onStall` if its deadline passes. */
  watch(requestBytes: number, onStall: () => void): Watch {
    const began = performance.now();
    this.#openRequestBytes += requestBytes;
    const uploadMs = this.#openRequestBytes / UPLOAD_BYTES_PER_MS;
    const deadline = began + uploadMs + this.#timeoutMs;
    const call = { firstDeadline: deadline, deadline };
    this.#extendDeadlines(began, deadline);
    this.#calls.add(call);

    const checkDeadline = () => {
      const leftMs = call.deadline - performance.now();
      if (leftMs > 0) timer = setTimeout(checkDeadline, Math.min(leftMs, MAX_TIMEOUT_MS));
      else onStall();
    };
    let timer = setTimeout(checkDeadline, this.#timeoutMs);

    let uncountedBytes = 0;
    const noteProgress = () => this.#extendDeadlines(began, performance.now() + this.#timeoutMs);
    return {
      received: (bytes) => {
        uncountedBytes += bytes;
        if (uncountedBytes >= PROGRESS_BYTES) noteProgress();
        uncountedBytes %= PROGRESS_BYTES;
      },
      end: (succeeded) => {
        clearTimeout(timer);
        this.#calls.delete(call);
        this.#openRequestBytes -= requestBytes;
        if (succeeded) noteProgress();
      },
    };
  }

  /** Gives the open calls until `deadline`, on account of a call that started at `began`. */
  #extendDeadlines(began: number, deadline: number): void {
    for (const call of this.#calls) {
      if (began < call.firstDeadline) call.deadline = Math.max(call.deadline, deadline);
    }
  }
}
