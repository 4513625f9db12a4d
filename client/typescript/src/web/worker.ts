// A service worker that answers requests for a dataset's files by private retrieval. A file's name
// is in its URL's fragment, which no browser sends to a host, unless `namesInPaths` is set.
import { Client } from "../client.js";
import { NoSuchFileError, UsageError } from "../errors.js";
import type { FileInfo } from "../files/listing.js";
import type { Range, WindowSetting } from "../files/window-plan.js";
import { CONNECT_KEYS, type ConnectOptions, checkKeys, type Server } from "../options.js";
import { HistoryStore } from "./history.js";
import { contentType, matchesEtag, requestedRange } from "./http.js";
import { GREETING, type Progress, type Renewal, type Welcome } from "./messages.js";
import { type Transfer, Transfers } from "./transfers.js";
import { type ParsedUrl, parseUrl } from "./urls.js";
import { GoneError, type Version, Versions } from "./versions.js";

export interface WorkerOptions extends ConnectOptions {
  window?: WindowSetting | string;
  /**
   * Puts names in the URLs' paths, so that relative URLs work. The web page's host then sees the
   * name in any request that bypasses the worker.
   */
  namesInPaths?: boolean;
}

// The package is compiled without a worker's types, so these declare the little that is used.
interface Scope {
  registration: { scope: string };
  clients: { claim(): Promise<void>; matchAll(): Promise<Recipient[]> };
  skipWaiting(): Promise<void>;
  addEventListener(type: string, listener: (event: ScopeEvent) => void): void;
}

interface Recipient {
  postMessage(message: string | Welcome | Renewal): void;
}

interface ScopeEvent {
  request: Request;
  data: unknown;
  ports: readonly Recipient[];
  respondWith(response: Promise<Response>): void;
  waitUntil(work: Promise<unknown>): void;
}

// These are the gateway's headers, less what lets links work.
// With them, a web page in a dataset runs no script and calls nobody.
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
  // Bad options fail each request. If they failed the script, the browser would keep its last worker.
  const connect = (datasetId?: string) => connectWith(servers, options, datasetId);
  const history = new HistoryStore(`${prefix} ${JSON.stringify(servers)}`);
  const versions = new Versions(connect, history, options?.dataset);
  const namesInPaths = options?.namesInPaths === true;
  const transfers = new Transfers();
  const renewals = new Map<string, Promise<string>>();

  async function welcome([port, wantsTicket]: readonly Recipient[]): Promise<void> {
    await scope.clients.claim();
    if (!wantsTicket) return port?.postMessage(prefix);
    port?.postMessage({ prefix, namesInPaths, ticket: await versions.newTicket() });
  }

  /** Gives the web page that holds a refused ticket another, for its new URLs. */
  async function renew(refused: string): Promise<void> {
    if (!renewals.has(refused)) renewals.set(refused, versions.newTicket());
    const ticket = await renewals.get(refused)!;
    for (const page of await scope.clients.matchAll()) {
      page.postMessage({ pcbr: "renewal", refused, ticket });
    }
  }

  async function respond(request: Request): Promise<Response> {
    const url = parseUrl(request.url.slice(prefix.length), namesInPaths);
    const transfer = transfers.begin(url.transfer);
    let response: Response;
    try {
      response = await answer(request, url, versions, transfer);
    } catch (error) {
      if (error instanceof GoneError && url.ticket) await renew(url.ticket);
      response = replyToError(error as Error);
    }
    if (!response.ok || !response.body) transfer.finish();
    return response;
  }

  scope.addEventListener("install", () => scope.skipWaiting());
  scope.addEventListener("message", (event) => {
    transfers.noteEvent();
    if (event.data === GREETING) event.waitUntil(welcome(event.ports));
    const progress = event.data as Progress | undefined;
    if (progress?.pcbr) transfers.report(progress);
  });
  scope.addEventListener("fetch", (event) => {
    transfers.noteEvent();
    if (event.request.url.startsWith(prefix)) event.respondWith(respond(event.request));
  });
}

async function connectWith(
  servers: readonly Server[],
  options: WorkerOptions,
  datasetId: string | undefined,
): Promise<Version> {
  checkKeys("the options", options, [...CONNECT_KEYS, "window", "namesInPaths"]);
  const { namesInPaths = false } = options;
  if (typeof namesInPaths !== "boolean") throw new UsageError("namesInPaths must be true or false");
  // They are copied by name, since a rest pattern would leave out what the options inherit.
  const forClient = Object.fromEntries(CONNECT_KEYS.map((key) => [key, options[key]]));
  if (datasetId) forClient.dataset = datasetId;
  const client = await Client.connect(servers, forClient);
  try {
    return { client, windows: await client.windows(options.window) };
  } catch (error) {
    client.close();
    throw error;
  }
}

function replyToError(error: Error): Response {
  if (error instanceof NoSuchFileError) return refusal(404, "the dataset has no such file");
  if (error instanceof GoneError) return refusal(410, error.message);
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
  { encodedName, ticket }: ParsedUrl,
  versions: Versions,
  transfer: Transfer,
) {
  if (request.mode === "navigate" || !DATA_DESTINATIONS.includes(request.destination)) {
    return refusal(403, "a dataset's files are data, and cannot be opened or run");
  }
  if (request.method !== "GET" && request.method !== "HEAD") return refusal(405, "use GET or HEAD");
  if (!encodedName) {
    const problem = "the URL has lost its fragment, which holds the file's name";
    return refusal(400, `${problem}; relative URLs need the option namesInPaths`);
  }
  const name = decodeURIComponent(encodedName);
  const version = await versions.of(ticket);
  const datasetId = version.client.info.id;
  if (!matchesEtag(request.headers.get("if-match"), etagOf(datasetId))) {
    return refusal(412, "If-Match names another version of the dataset");
  }
  const reply = (file: FileInfo) => replyWithFile(request, file, version, transfer);
  const wantedOf = (file: FileInfo) => rangeOf(request, file, datasetId) ?? { start: 0 };
  const fetchesBytes = request.method === "GET";
  try {
    return await version.windows.read(
      name,
      reply,
      fetchesBytes ? wantedOf : undefined,
      transfer.signal,
    );
  } catch (error) {
    throw versions.explain(error);
  }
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

async function replyWithFile(
  request: Request,
  file: FileInfo,
  { client, windows }: Version,
  transfer: Transfer,
) {
  const datasetId = client.info.id;
  const etag = etagOf(datasetId);
  const range = rangeOf(request, file, datasetId);
  const wanted = range ?? { start: 0 };
  const { start, length } = wanted;
  const stop = Math.min(start + (length ?? file.size), file.size);
  // The first chunk comes before the status, so that a failure is a 502 and no broken body.
  const chunks =
    request.method === "GET" ? await windows.begin(file, wanted, transfer.signal) : undefined;
  if (range && start >= stop) {
    return refusal(416, "the range is past the end", { "content-range": `bytes */${file.size}` });
  }
  const headers = new Headers({ ...SAFETY_HEADERS, etag, "accept-ranges": "bytes" });
  headers.set("content-type", contentType(file.name));
  headers.set("content-length", `${stop - start}`);
  if (range) headers.set("content-range", `bytes ${start}-${stop - 1}/${file.size}`);
  const body = chunks ? transfer.body(chunks, stop - start) : null;
  return new Response(body, { status: range ? 206 : 200, headers });
}
