// A client's calls share one link, so a call that waits while others move is not stalled. But only
// calls that begin before its first deadline can extend that, or traffic would hide a stall for ever.
import { MAX_TIMEOUT_MS } from "../options.js";

// Less than this in a whole timeout is a trickle. It is one HTTP/2 frame, and one TLS record.
const PROGRESS_BYTES = 16 * 2 ** 10;
// An upload vanishes into buffers, where its progress cannot be seen. It gets the time that it
// needs on 1 Mbit/s, with a fifth of that for overheads.
const UPLOAD_BYTES_PER_MS = 100;

export interface Watch {
  received(bytes: number): void;
  end(succeeded: boolean): void;
}

/** Tells a call that has stalled from one on a slow link. */
export class Watchdog {
  readonly #timeoutMs: number;
  readonly #calls = new Set<{ firstDeadline: number; deadline: number }>();
  #requestBytes = 0;

  constructor(timeoutMs: number) {
    this.#timeoutMs = timeoutMs;
  }

  watch(requestBytes: number, expire: () => void): Watch {
    const began = performance.now();
    this.#requestBytes += requestBytes;
    const deadline = began + this.#requestBytes / UPLOAD_BYTES_PER_MS + this.#timeoutMs;
    const call = { firstDeadline: deadline, deadline };
    this.#extend(began, deadline);
    this.#calls.add(call);
    const check = () => {
      const left = call.deadline - performance.now();
      if (left > 0) timer = setTimeout(check, Math.min(left, MAX_TIMEOUT_MS));
      else expire();
    };
    let timer = setTimeout(check, this.#timeoutMs);
    let uncounted = 0;
    const progress = () => this.#extend(began, performance.now() + this.#timeoutMs);
    return {
      received: (bytes) => {
        uncounted += bytes;
        if (uncounted >= PROGRESS_BYTES) progress();
        uncounted %= PROGRESS_BYTES;
      },
      end: (succeeded) => {
        clearTimeout(timer);
        this.#calls.delete(call);
        this.#requestBytes -= requestBytes;
        if (succeeded) progress();
      },
    };
  }

  #extend(began: number, deadline: number): void {
    for (const call of this.#calls) {
      if (began < call.firstDeadline) call.deadline = Math.max(call.deadline, deadline);
    }
  }
}
