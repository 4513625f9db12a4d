// The web page's `fetch`, for the worker's URLs. Browsers tell a worker nothing of an abort before
// its reply. Firefox also pulls a body that nobody reads, and ends it cleanly if the worker stops.
// So the web page reports its progress to the worker, and counts the bytes.
import type { Progress } from "./messages.js";
import { withTransfer } from "./urls.js";

const REPORT_STEP_BYTES = 2 ** 19;

type Report = (progress: Progress) => void;

const watchedPrefixes = new Set<string>();

/** Wraps the global `fetch`. Requests outside the prefix pass through as they are. */
export function watchFetches(prefix: string, report: Report): void {
  if (watchedPrefixes.has(prefix)) return;
  watchedPrefixes.add(prefix);
  const plainFetch = globalThis.fetch.bind(globalThis);
  globalThis.fetch = async (input, init) => {
    const url = input instanceof Request ? input.url : `${input}`;
    if (!url.startsWith(prefix)) return plainFetch(input, init);
    const request = new Request(input, init);
    if (request.method !== "GET") return plainFetch(request);

    const transfer = crypto.randomUUID();
    const finished = new AbortController();
    const abort = () => report({ pcbr: "abort", transfer });
    // A request's own signal stops following the caller's once the request is collected.
    const signal = init?.signal ?? request.signal;
    signal.addEventListener("abort", abort, { signal: finished.signal });
    const { headers, integrity } = request;
    // The browser checks integrity on the whole body before the web page can read any of it.
    const sentUrl = integrity ? url : withTransfer(url, transfer);
    const response = await plainFetch(sentUrl, { headers, integrity, signal }).catch((error) => {
      finished.abort();
      throw error;
    });
    if (!response.ok || !response.body) {
      finished.abort();
      return response;
    }
    const body = countedBody(response, {
      read: (bytes) => report({ pcbr: "read", transfer, bytes }),
      cancelled: abort,
      ended: () => finished.abort(),
    });
    return Object.defineProperties(new Response(body, response), {
      url: { value: response.url },
      type: { value: response.type },
    });
  };
}

interface BodyListener {
  read(bytes: number): void;
  cancelled(): void;
  ended(): void;
}

/** Returns the response's body as a stream that fails if it ends before its Content-Length. */
function countedBody(response: Response, listener: BodyListener): ReadableStream<Uint8Array> {
  const length = Number(response.headers.get("content-length"));
  const reader = response.body!.getReader();
  reader.closed.then(listener.ended, listener.ended);
  let readBytes = 0;
  let reportedBytes = 0;
  return new ReadableStream({
    type: "bytes",
    async pull(controller) {
      const { value, done } = await reader.read();
      if (done) {
        if (readBytes < length) {
          throw new TypeError(`the worker was stopped after ${readBytes} of ${length} bytes`);
        }
        controller.close();
        (controller.byobRequest as { respond(bytes: number): void } | null)?.respond(0);
        return;
      }
      readBytes += value.length;
      controller.enqueue(value);
      if (readBytes - reportedBytes < REPORT_STEP_BYTES) return;
      reportedBytes = readBytes;
      listener.read(readBytes);
    },
    cancel(reason) {
      listener.cancelled();
      return reader.cancel(reason);
    },
  });
}
