// A service worker that answers requests for a dataset's files by private retrieval. A file's name
// is in its URL's fragment, which no browser sends to a host.
import { Client } from "../client.js";
import { NoSuchFileError } from "../errors.js";
import type { FileInfo } from "../files/listing.js";
import type { Range, WindowSetting } from "../files/window-plan.js";
import type { Windows } from "../files/windows.js";
import { CONNECT_KEYS, type ConnectOptions, checkKeys, type Server } from "../options.js";
import { contentType, requestedRange } from "./http.js";

export interface WorkerOptions extends ConnectOptions {
  window?: WindowSetting;
}

// The package is compiled without a worker's types, so these declare the little that is used.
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

/** A web page sends this to be taken under control, and told the prefix of the URLs. */
export const GREETING = "pcbr: where are the files?";

// These are the gateway's headers. With them, a web page in a dataset runs no script and calls nobody.
const SAFETY_HEADERS = {
  "content-security-policy":
    "sandbox allow-same-origin allow-downloads; default-src 'self' data:; " +
    "style-src 'self' 'unsafe-inline'; script-src 'none'",
  "x-content-type-options": "nosniff",
  "referrer-policy": "no-referrer",
  "cache-control": "no-store",
};
// Any other destination is a document, a script or a style, and would act on the web page's origin.
const DATA_DESTINATIONS = ["", "audio", "font", "image", "track", "video"];

/** Makes a service worker answer the URLs of `privateUrls`. Call it at its script's top level. */
export function answerPrivately(servers: readonly Server[], options: WorkerOptions = {}): void {
  const scope = globalThis as unknown as Scope;
  const prefix = new URL("pcbr-files/", scope.registration.scope).href;
  let connecting: Promise<Connected> | undefined;
  // Bad options fail each request. If they failed the script, the browser would keep its last worker.
  const connect = () => {
    connecting ??= connectWith(servers, options).catch((error) => {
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
    const encodedName = /#([^#&?]*)/.exec(request.url)?.[1];
    event.respondWith(answer(request, encodedName, connect).catch(replyToError));
  });
}

interface Connected {
  datasetId: string;
  windows: Windows;
}

async function connectWith(servers: readonly Server[], options: WorkerOptions): Promise<Connected> {
  checkKeys("the options", options, [...CONNECT_KEYS, "window"]);
  // They are copied by name, since a rest pattern would leave out what the options inherit.
  const forClient = Object.fromEntries(CONNECT_KEYS.map((key) => [key, options[key]]));
  const client = await Client.connect(servers, forClient);
  try {
    return { datasetId: client.info.id, windows: await client.windows(options.window) };
  } catch (error) {
    client.close();
    throw error;
  }
}

function replyToError(error: Error): Response {
  if (error instanceof NoSuchFileError) return refusal(404, "the dataset has no such file");
  if (error instanceof URIError) return refusal(400, error.message);
  return refusal(502, error.message);
}

function refusal(
  status: number,
  text: string,
  extraHeaders: Record<string, string> = {},
): Response {
  const headers = {
    ...SAFETY_HEADERS,
    "content-type": "text/plain; charset=utf-8",
    ...extraHeaders,
  };
  return new Response(`${text}\n`, { status, headers });
}

async function answer(
  request: Request,
  encodedName: string | undefined,
  connect: () => Promise<Connected>,
) {
  if (request.mode === "navigate" || !DATA_DESTINATIONS.includes(request.destination)) {
    return refusal(403, "a dataset's files are data, and cannot be opened or run");
  }
  if (request.method !== "GET" && request.method !== "HEAD") return refusal(405, "use GET or HEAD");
  if (!encodedName)
    return refusal(400, "the URL has lost its fragment, which holds the file's name");
  const name = decodeURIComponent(encodedName);
  const connected = await connect();
  const reply = (file: FileInfo) => replyWithFile(request, file, connected);
  if (request.method === "HEAD") return connected.windows.read(name, reply);
  const wantedOf = (file: FileInfo) => rangeOf(request, file, connected.datasetId) ?? { start: 0 };
  return connected.windows.read(name, reply, wantedOf);
}

function etagOf(datasetId: string): string {
  return `"${datasetId}"`;
}

/** Returns the range to answer with, or undefined for the whole file. */
function rangeOf(request: Request, file: FileInfo, datasetId: string): Range | undefined {
  const etag = etagOf(datasetId);
  const isSameVersion = (request.headers.get("if-range") ?? etag) === etag;
  if (!isSameVersion) return undefined;
  return requestedRange(request.headers.get("range"), file.size);
}

async function replyWithFile(request: Request, file: FileInfo, { datasetId, windows }: Connected) {
  const etag = etagOf(datasetId);
  const range = rangeOf(request, file, datasetId);
  const wanted = range ?? { start: 0 };
  const { start, length } = wanted;
  const stop = Math.min(start + (length ?? file.size), file.size);
  // The first chunk comes before the status, so that a failure is a 502 and no broken body.
  const chunks = request.method === "GET" ? await windows.begin(file, wanted) : undefined;
  if (range && start >= stop) {
    return refusal(416, "the range is past the end", { "content-range": `bytes */${file.size}` });
  }
  const headers = new Headers({ ...SAFETY_HEADERS, etag, "accept-ranges": "bytes" });
  headers.set("content-type", contentType(file.name));
  headers.set("content-length", `${stop - start}`);
  if (range) headers.set("content-range", `bytes ${start}-${stop - 1}/${file.size}`);
  const body = chunks ? bodyOf(chunks) : null;
  return new Response(body, { status: range ? 206 : 200, headers });
}

/** Makes a body that fetches only as it is read. */
function bodyOf(chunks: AsyncIterator<Uint8Array>): ReadableStream<Uint8Array> {
  const pull = async (controller: ReadableStreamDefaultController<Uint8Array>) => {
    const { value, done } = await chunks.next();
    if (done) controller.close();
    else controller.enqueue(value);
  };
  return new ReadableStream({ pull }, { highWaterMark: 0 });
}
