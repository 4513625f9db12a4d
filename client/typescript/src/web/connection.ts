// The transport for browsers: the Connect protocol over fetch. The browser owns the connections, so
// one of ours only stands for the time in which a comparison of the servers holds.
import { concat } from "../bytes.js";
import { ServerError, UsageError } from "../errors.js";
import { explainHttp, explainStatus, Frames, frame, STATUSES } from "../network/grpc.js";
import type { Connection, Connector } from "../network/transport.js";
import { type Watch, Watchdog } from "../network/watchdog.js";
import { checkKeys, checkServerCount, type Server, type Settings } from "../options.js";

const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/;
const MAX_DESCRIPTION_BYTES = 2 ** 20;
const READ_BUFFER_BYTES = 2 ** 19;
const UNKNOWN_STATUS = 2;
// Redirects are refused, because one could lead two queries to the same server.
const FETCH_OPTIONS = {
  method: "POST",
  credentials: "omit",
  referrerPolicy: "no-referrer",
  redirect: "error",
  cache: "no-store",
} as const;

export function connectors(
  servers: readonly Server[],
  { insecure, timeoutMs }: Settings,
): Connector[] {
  checkServerCount(servers);
  const urls = Array.from(servers, (server) => toUrl(server, insecure));
  const origins = new Set(urls.map((url) => url.origin));
  if (origins.size < urls.length) {
    throw new UsageError("two servers have one origin, whose operator would learn what you read");
  }
  const watchdog = new Watchdog(timeoutMs);
  return urls.map((url) => () => new WebConnection(url.href.replace(/\/$/, ""), watchdog));
}

function toUrl(given: Server, insecure: boolean): URL {
  const server = typeof given === "string" ? { address: given } : given;
  // A browser cannot pin a certificate, and ignoring one would drop a protection in silence.
  checkKeys("a server", server, ["address"]);
  const { address } = server;
  const lacksScheme = !/^https?:\/\//i.test(address);
  const text = lacksScheme ? `https://${address}` : address;
  const url = typeof address === "string" && URL.canParse(text) ? new URL(text) : undefined;
  if (!url || url.username || url.password || url.search || url.hash) {
    throw new UsageError(`${JSON.stringify(address)} is not a URL like https://HOST:PORT`);
  }
  const plaintextAllowed = insecure || LOOPBACK.test(url.hostname);
  if (lacksScheme && plaintextAllowed) return new URL(`http://${address}`);
  if (url.protocol === "https:" || plaintextAllowed) return url;
  throw new UsageError(`${address}: plaintext off loopback needs the option insecure`);
}

/** Returns the next chunk of a body, or undefined at its end. A chunk lasts only until the next. */
type ChunkReader = () => Promise<Uint8Array | undefined>;

/** Reads every chunk into one buffer where the browser can, because fresh memory is slow. */
function chunkReader(body: ReadableStream<Uint8Array>): ChunkReader {
  try {
    const reader = body.getReader({ mode: "byob" });
    let buffer = new ArrayBuffer(READ_BUFFER_BYTES);
    return async () => {
      const { value, done } = await reader.read(new Uint8Array(buffer));
      if (done) return undefined;
      buffer = value.buffer;
      return value;
    };
  } catch {
    const reader = body.getReader();
    return async () => (await reader.read()).value;
  }
}

async function* watchedChunks(readChunk: ChunkReader, watch: Watch): AsyncGenerator<Uint8Array> {
  while (true) {
    const chunk = await readChunk();
    if (!chunk) return;
    watch.received(chunk.length);
    yield chunk;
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
    const isUnary = path.endsWith("/Describe");
    const contentType = isUnary ? "application/proto" : "application/connect+proto";
    const thisCall = new AbortController();
    const watch = this.#watchdog.watch(request.length, () =>
      thisCall.abort(new ServerError(address, "DEADLINE_EXCEEDED: made no progress in time")),
    );
    const stopped = AbortSignal.any([signal, thisCall.signal]);
    const explainFailure = (error: Error): never => {
      stopped.throwIfAborted();
      const advice = "check that it runs with --web, admits this site and has a valid certificate";
      throw new ServerError(address, `UNAVAILABLE: ${error.message}; ${advice}`);
    };

    let succeeded = false;
    try {
      const headers = { "content-type": contentType, "connect-protocol-version": "1" };
      const body = (isUnary ? request : frame(request)) as Uint8Array<ArrayBuffer>;
      const options = { ...FETCH_OPTIONS, headers, body, signal: stopped };
      const response = await fetch(address + path, options).catch(explainFailure);
      if (!response.ok || response.headers.get("content-type") !== contentType) {
        throw explainHttp(address, response.status);
      }
      const readChunk = chunkReader(response.body!);
      const chunks = watchedChunks(() => readChunk().catch(explainFailure), watch);
      if (isUnary) receive(await this.#readWhole(chunks));
      else await this.#readStream(chunks, receive);
      succeeded = true;
    } finally {
      watch.end(succeeded);
      thisCall.abort();
    }
  }

  async #readWhole(chunks: AsyncIterable<Uint8Array>): Promise<Uint8Array> {
    let whole: Uint8Array = new Uint8Array();
    for await (const chunk of chunks) {
      if (whole.length > MAX_DESCRIPTION_BYTES) {
        throw new ServerError(this.address, "sent too long a description");
      }
      whole = concat([whole, chunk]);
    }
    return whole;
  }

  async #readStream(
    chunks: AsyncIterable<Uint8Array>,
    receive: (response: Uint8Array) => void,
  ): Promise<void> {
    let hasStatus = false;
    const frames = new Frames(this.address, (trailer) => {
      this.#checkTrailer(trailer);
      hasStatus = true;
    });
    for await (const chunk of chunks) {
      for (const response of frames.add(chunk)) receive(response);
    }
    frames.finish();
    if (!hasStatus) throw new ServerError(this.address, "ended its responses without a status");
  }

  /** Throws the error that a stream's last frame reports, if any. */
  #checkTrailer(trailer: Uint8Array): void {
    let error: { code?: unknown; message?: unknown } | undefined;
    try {
      error = JSON.parse(new TextDecoder().decode(trailer)).error;
    } catch {
      throw new ServerError(this.address, "sent a status that is not JSON");
    }
    if (!error) return;
    const namedCode = STATUSES.indexOf(String(error.code).toUpperCase());
    const code = namedCode > 0 ? namedCode : UNKNOWN_STATUS;
    throw explainStatus(this.address, `${code}`, String(error.message ?? ""));
  }
}
