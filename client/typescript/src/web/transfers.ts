// The requests that the worker is answering: how far each may run ahead, and what ends it.
import { type Progress, stopsBusyWorkers } from "./messages.js";

// This must exceed the step in which a web page reports what it has read.
const MAX_UNREAD_BYTES = 2 * 2 ** 20;
// This is just under Firefox's 30 seconds.
const MAX_SILENCE_MS = 25_000;
const MAX_EARLY_ABORTS = 1024;

export class Transfer {
  readonly #aborter = new AbortController();
  readonly signal: AbortSignal = this.#aborter.signal;
  /** Takes the transfer off the worker's list. */
  readonly finish: () => void;
  /** Without reports from the web page, the browser alone decides how much is pulled. */
  #readBytes: number;
  #wake = () => {};

  constructor(isReported: boolean, finish: () => void) {
    this.#readBytes = isReported ? 0 : Number.POSITIVE_INFINITY;
    this.finish = finish;
  }

  abort(reason?: unknown): void {
    this.#aborter.abort(reason);
    this.#wake();
    this.finish();
  }

  noteRead(bytes: number): void {
    this.#readBytes = bytes;
    this.#wake();
  }

  /** Makes a body of `length` bytes that fetches only as it is read. */
  body(chunks: AsyncIterator<Uint8Array>, length: number): ReadableStream<Uint8Array> {
    let sentBytes = 0;
    const start = (controller: ReadableStreamDefaultController<Uint8Array>) => {
      this.signal.throwIfAborted();
      this.signal.addEventListener("abort", () => controller.error(this.signal.reason));
    };
    const pull = async (controller: ReadableStreamDefaultController<Uint8Array>) => {
      while (sentBytes - this.#readBytes > MAX_UNREAD_BYTES && !this.signal.aborted) {
        await new Promise<void>((resolve) => {
          this.#wake = resolve;
        });
      }
      const { value, done } = await chunks.next().catch((error) => {
        this.finish();
        throw error;
      });
      if (!done) {
        sentBytes += value.length;
        controller.enqueue(value);
      }
      if (done || sentBytes === length) {
        this.finish();
        controller.close();
      }
    };
    const cancel = () => {
      // To stop a read-ahead after the last byte would show the servers where the file ends.
      if (sentBytes < length) this.abort();
      else this.finish();
    };
    return new ReadableStream({ start, pull, cancel }, { highWaterMark: 0 });
  }
}

export class Transfers {
  readonly #running = new Map<string, Transfer>();
  /** Aborts that overtook their requests, or came after their end. */
  readonly #earlyAborts = new Set<string>();
  #silence: ReturnType<typeof setTimeout> | undefined;

  begin(reportedId: string | undefined): Transfer {
    const id = reportedId ?? crypto.randomUUID();
    const transfer = new Transfer(reportedId !== undefined, () => this.#running.delete(id));
    this.#running.set(id, transfer);
    if (this.#earlyAborts.delete(id)) transfer.abort();
    return transfer;
  }

  report(progress: Progress): void {
    const transfer = this.#running.get(progress.transfer);
    if (progress.pcbr === "read") {
      transfer?.noteRead(progress.bytes);
    } else if (transfer) {
      transfer.abort();
    } else {
      this.#earlyAborts.add(progress.transfer);
      const [oldest] = this.#earlyAborts;
      if (this.#earlyAborts.size > MAX_EARLY_ABORTS) this.#earlyAborts.delete(oldest!);
    }
  }

  /** Call this at each event. It fails all bodies just before Firefox would end them cleanly. */
  noteEvent(): void {
    if (!stopsBusyWorkers()) return;
    clearTimeout(this.#silence);
    this.#silence = setTimeout(() => {
      const reason = new TypeError("the browser is about to stop the worker");
      for (const transfer of this.#running.values()) transfer.abort(reason);
    }, MAX_SILENCE_MS);
  }
}
