// A service worker that answers requests for a dataset's files by private retrieval. A file's name
// is in its URL's fragment, which no browser sends to a host.
import { Client } from "../client.js";
import { canonical, type FileInfo } from "../files/listing.js";
import type { WindowSetting, Windows } from "../files/windows.js";
import type { ConnectOptions, Server } from "../options.js";
import { contentType, requestedRange } from "./http.js";

export interface WorkerOptions extends ConnectOptions {
  window?: WindowSetting;
}

interface Scope {
  registration: { scope: string };
  clients: { claim(): Promise<void> };
  skipWaiting(): Promise<void>;
  addEventListener(type: string, listener: (event: ScopeEvent) => void): void;
}

interface ScopeEvent {
  request: Request;
  data: unknown;
  ports: readonly { postMessage(message: string): void }[];
  respondWith(response: Promise<Response>): void;
  waitUntil(work: Promise<unknown>): void;
}

/** What a page sends, to be taken under control and told the prefix. */
export const GREETING = "pcbr: where are the files?";

// The gateway's, so that a dataset's page runs no script and calls nobody.
const HEADERS = {
  "content-security-policy":
    "sandbox allow-same-origin allow-downloads; default-src 'self' data:; " +
    "style-src 'self' 'unsafe-inline'; script-src 'none'",
  "x-content-type-options": "nosniff",
  "referrer-policy": "no-referrer",
  "cache-control": "no-store",
};
// Everything else is a document, a script or a style, which would act on the page's origin.
const INERT = ["", "audio", "font", "image", "track", "video"];

/** Call it at the top level of a service worker's script. */
export function answerPrivately(servers: readonly Server[], options: WorkerOptions = {}): void {
  const scope = globalThis as unknown as Scope;
  const prefix = new URL("pcbr-files/", scope.registration.scope).href;
  const { window, ...rest } = options;
  let connecting: Promise<[Client, Windows]> | undefined;
  const connect = () => {
    connecting ??= Client.connect(servers, rest)
      .then(async (client): Promise<[Client, Windows]> => [client, await client.windows(window)])
      .catch((error) => {
        connecting = undefined;
        throw error;
      });
    return connecting;
  };
  scope.addEventListener("install", () => scope.skipWaiting());
  scope.addEventListener("message", (event) => {
    if (event.data !== GREETING) return;
    event.waitUntil(scope.clients.claim().then(() => event.ports[0]?.postMessage(prefix)));
  });
  scope.addEventListener("fetch", (event) => {
    const { request } = event;
    if (!request.url.startsWith(prefix)) return;
    const path = /#([^#&?]*)/.exec(request.url)?.[1];
    const failed = (error: Error) => refusal(error instanceof URIError ? 400 : 502, error.message);
    event.respondWith(answer(request, path, connect).catch(failed));
  });
}

function refusal(status: number, text: string, more: Record<string, string> = {}): Response {
  const headers = { ...HEADERS, "content-type": "text/plain; charset=utf-8", ...more };
  return new Response(`${text}\n`, { status, headers });
}

async function answer(
  request: Request,
  path: string | undefined,
  connect: () => Promise<[Client, Windows]>,
) {
  if (request.mode === "navigate" || !INERT.includes(request.destination)) {
    return refusal(403, "a dataset's files are data, and cannot be opened or run");
  }
  if (request.method !== "GET" && request.method !== "HEAD") return refusal(405, "use GET or HEAD");
  if (!path) return refusal(400, "the URL has lost its fragment, which holds the file's name");
  const name = decodeURIComponent(path);
  const [client, windows] = await connect();
  const found = await client.stat(name);
  // An empty file stands in for what is none, or the servers could tell.
  const file: FileInfo = found ?? { name: canonical(name), offset: 0, size: 0 };
  const etag = `"${client.info.id}"`;
  const current = (request.headers.get("if-range") ?? etag) === etag;
  const range = requestedRange(current ? request.headers.get("range") : null, file.size);
  const { start, length } = range ?? { start: 0, length: undefined };
  const stop = Math.min(start + (length ?? file.size), file.size);
  const pieces = windows.stream(file, start, length);
  // The first window comes before the status, so that a failure is a 502 and no broken body.
  let first = request.method === "GET" ? await pieces.next() : undefined;
  if (!found) return refusal(404, "the dataset has no such file");
  if (range && start >= stop) {
    return refusal(416, "the range is past the end", { "content-range": `bytes */${file.size}` });
  }
  const headers = new Headers({ ...HEADERS, etag, "accept-ranges": "bytes" });
  headers.set("content-type", contentType(file.name));
  headers.set("content-length", `${stop - start}`);
  if (range) headers.set("content-range", `bytes ${start}-${stop - 1}/${file.size}`);
  const pull = async (controller: ReadableStreamDefaultController<Uint8Array>) => {
    const { value, done } = first ?? (await pieces.next());
    first = undefined;
    if (done) controller.close();
    else controller.enqueue(value);
  };
  const body = first ? new ReadableStream({ pull }, { highWaterMark: 0 }) : null;
  return new Response(body, { status: range ? 206 : 200, headers });
}
