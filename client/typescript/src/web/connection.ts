// The transport for browsers: the Connect protocol over fetch. The browser owns the connections, so
// one of ours only stands for the time in which a comparison of the servers holds.
import { ServerError, UsageError } from "../errors.js";
import { explainHttp, explainStatus, Frames, frame, STATUSES } from "../net/grpc.js";
import type { Connection } from "../net/transport.js";
import { Watchdog } from "../net/watchdog.js";
import { checkKeys, checkServerCount, type Server, type Settings } from "../options.js";

const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/;
// A redirect could lead two queries to one server.
const DISCREET = {
  method: "POST",
  credentials: "omit",
  referrerPolicy: "no-referrer",
  redirect: "error",
  cache: "no-store",
} as const;

export function connectors(servers: readonly Server[], { insecure, timeoutMs }: Settings) {
  checkServerCount(servers);
  const urls = Array.from(servers, (server) => toUrl(server, insecure));
  if (new Set(urls.map(({ origin }) => origin)).size < urls.length) {
    throw new UsageError("two servers have one origin, whose operator would learn what you read");
  }
  const watchdog = new Watchdog(timeoutMs);
  return urls.map((url) => () => new WebConnection(url.href.replace(/\/$/, ""), watchdog));
}

function toUrl(given: Server, insecure: boolean): URL {
  const server = typeof given === "string" ? { address: given } : given;
  // A browser has no pins, and one that was ignored would be a protection dropped in silence.
  checkKeys("a server", server, ["address"]);
  const { address } = server;
  const bare = !/^https?:\/\//i.test(address);
  const text = bare ? `https://${address}` : address;
  const url = typeof address === "string" && URL.canParse(text) ? new URL(text) : undefined;
  if (!url || url.username || url.password || url.search || url.hash) {
    throw new UsageError(`${JSON.stringify(address)} is not a URL like https://HOST:PORT`);
  }
  const plaintextAllowed = insecure || LOOPBACK.test(url.hostname);
  if (bare && plaintextAllowed) return new URL(`http://${address}`);
  if (url.protocol === "https:" || plaintextAllowed) return url;
  throw new UsageError(`${address}: plaintext off loopback needs the option insecure`);
}

/** Reads into one buffer where the browser can, so a chunk lasts only until the next. */
function chunksOf(body: ReadableStream<Uint8Array>): () => Promise<Uint8Array | undefined> {
  try {
    const reader = body.getReader({ mode: "byob" });
    let buffer = new ArrayBuffer(2 ** 19);
    return async () => {
      const { value, done } = await reader.read(new Uint8Array(buffer));
      if (!done) buffer = value.buffer;
      return done ? undefined : value;
    };
  } catch {
    const reader = body.getReader();
    return async () => (await reader.read()).value;
  }
}

class WebConnection implements Connection {
  readonly address: string;
  readonly #watchdog: Watchdog;
  open = true;

  constructor(address: string, watchdog: Watchdog) {
    this.address = address;
    this.#watchdog = watchdog;
  }

  retire(): void {
    this.open = false;
  }

  async call(
    path: string,
    request: Uint8Array,
    signal: AbortSignal,
    receive: (response: Uint8Array) => void,
  ): Promise<void> {
    const { address } = this;
    const unary = path.endsWith("/Describe");
    const type = unary ? "application/proto" : "application/connect+proto";
    const own = new AbortController();
    const watch = this.#watchdog.watch(request.length, () =>
      own.abort(new ServerError(address, "DEADLINE_EXCEEDED: made no progress in time")),
    );
    const either = AbortSignal.any([signal, own.signal]);
    const failed = (error: Error): never => {
      either.throwIfAborted();
      const advice = "check that it runs with --web, admits this site and has a valid certificate";
      throw new ServerError(address, `UNAVAILABLE: ${error.message}; ${advice}`);
    };
    let ended = false;
    try {
      const headers = { "content-type": type, "connect-protocol-version": "1" };
      const body = (unary ? request : frame(request)) as Uint8Array<ArrayBuffer>;
      const options = { ...DISCREET, headers, body, signal: either };
      const response = await fetch(address + path, options).catch(failed);
      if (!response.ok || response.headers.get("content-type") !== type) {
        throw explainHttp(address, response.status);
      }
      const frames = new Frames(address, (trailer) => {
        this.#checkTrailer(trailer);
        ended = true;
      });
      let whole = new Uint8Array();
      for (const read = chunksOf(response.body!); ; ) {
        const value = await read().catch(failed);
        if (!value) break;
        watch.received(value.length);
        if (!unary) for (const message of frames.add(value)) receive(message);
        else if (whole.length > 2 ** 20)
          throw new ServerError(address, "sent too long a description");
        else whole = new Uint8Array([...whole, ...value]);
      }
      frames.finish();
      if (unary) receive(whole);
      else if (!ended) throw new ServerError(address, "ended its responses without a status");
      ended = true;
    } finally {
      watch.end(ended);
      own.abort();
    }
  }

  #checkTrailer(trailer: Uint8Array): void {
    let error: { code?: unknown; message?: unknown } | undefined;
    try {
      ({ error } = JSON.parse(new TextDecoder().decode(trailer)));
    } catch {
      throw new ServerError(this.address, "sent a status that is not JSON");
    }
    if (!error) return;
    const code = STATUSES.indexOf(String(error.code).toUpperCase());
    throw explainStatus(this.address, `${code > 0 ? code : 2}`, String(error.message ?? ""));
  }
}
