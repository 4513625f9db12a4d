// The transport for Node: gRPC on one HTTP/2 connection. A gRPC library's channel would not do, as
// it moves calls to a new connection unasked, and shows nothing of a response until it is whole.
import { setMaxListeners } from "node:events";
import { type ClientHttp2Session, connect, constants, type IncomingHttpHeaders } from "node:http2";
import { connect as connectTcp, type Socket } from "node:net";
import { connect as connectTls } from "node:tls";
import { LostError, ServerError } from "../errors.js";
import { explainHttp, explainStatus, Frames, frame } from "../net/grpc.js";
import { Watchdog } from "../net/watchdog.js";
import type { Endpoint } from "./endpoints.js";

// The default of 64 KiB would allow only that much in each round trip.
const WINDOW_BYTES = 4 * 2 ** 20;
// Node gives up on each address of a host but the last after this. Its 250 ms fail distant servers.
const ADDRESS_TIMEOUT_MS = 1000;
// Node counts requests that wait to be sent, and would refuse responses above 10 MB of them.
const SESSION_MEGABYTES = 2 ** 20;

/** For each server, what opens a new connection to it. */
export function connectors(endpoints: readonly Endpoint[], timeoutMs: number) {
  const watchdog = new Watchdog(timeoutMs);
  return endpoints.map((endpoint) => () => new Connection(endpoint, watchdog));
}

/** It never reconnects, resends, pings or uses a proxy. While idle, it lets the process exit. */
export class Connection {
  readonly address: string;
  readonly #watchdog: Watchdog;
  readonly #socket: Socket;
  readonly #session: ClientHttp2Session;
  readonly #headers: Record<string, string>;
  #calls = 0;
  #retired = false;
  #hasWorked = false;

  constructor({ address, host, port, tls }: Endpoint, watchdog: Watchdog) {
    this.address = address;
    this.#watchdog = watchdog;
    const target = { host, port, autoSelectFamilyAttemptTimeout: ADDRESS_TIMEOUT_MS };
    this.#socket = tls
      ? connectTls({ ...target, ...tls, ALPNProtocols: ["h2"] })
      : connectTcp(target);
    this.#headers = {
      ":method": "POST",
      // It may not hold an IPv6 zone.
      ":authority": address.replace(/%.*]/, "]"),
      "content-type": "application/grpc",
      te: "trailers",
    };
    // The URL gives only the scheme.
    this.#session = connect(tls ? "https://localhost" : "http://localhost", {
      createConnection: () => this.#socket,
      settings: { initialWindowSize: WINDOW_BYTES, enablePush: false },
      maxSessionMemory: SESSION_MEGABYTES,
    });
    this.#session.on("connect", (session) => {
      if (session.destroyed) return;
      session.setLocalWindowSize(WINDOW_BYTES);
      // A call's timer keeps the process alive.
      session.unref();
    });
    // Each call gets the error too.
    this.#session.on("error", () => this.retire());
    this.#session.on("goaway", () => this.retire());
  }

  /** Whether it takes new calls. Once false, it stays so. */
  get open(): boolean {
    return !(this.#retired || this.#session.closed || this.#session.destroyed);
  }

  /** Takes no more calls, and closes when those in progress have ended. */
  retire(): void {
    this.#retired = true;
    // A polite close would wait for unsent bytes, and so for ever on a dead connection.
    if (!this.#calls) this.#socket.destroy();
  }

  /** Sends one request, and resolves when the server has ended its responses with OK. */
  async call(
    path: string,
    request: Uint8Array,
    signal: AbortSignal,
    receive: (response: Uint8Array) => void,
  ): Promise<void> {
    signal.throwIfAborted();
    setMaxListeners(0, signal);
    if (!this.open) throw this.#lost();
    const { address } = this;
    const stream = this.#session.request({ ...this.#headers, ":path": path });
    const frames = new Frames(address);
    const watch = this.#watchdog.watch(request.length, () => {
      stream.emit("error", new ServerError(address, "DEADLINE_EXCEEDED: made no progress in time"));
    });
    let ok = false;
    this.#calls++;
    try {
      await new Promise<void>((resolve, reject) => {
        const readStatus = (headers: IncomingHttpHeaders) => {
          const { "grpc-status": code, "grpc-message": message = "" } = headers;
          ok = code === "0";
          if (code && !ok) reject(explainStatus(address, `${code}`, `${message}`));
        };
        signal.addEventListener("abort", () => reject(signal.reason));
        stream.on("response", (headers) => {
          const { ":status": status, "content-type": type } = headers;
          if (status === 200 && type?.startsWith("application/grpc")) readStatus(headers);
          else reject(explainHttp(address, status));
        });
        stream.on("data", (chunk: Buffer) => {
          watch.received(chunk.length);
          try {
            for (const response of frames.add(chunk)) receive(response);
          } catch (error) {
            stream.removeAllListeners("data");
            reject(error);
          }
        });
        stream.on("trailers", readStatus);
        stream.on("end", () => ok && resolve());
        stream.on("error", (error) =>
          reject(error instanceof ServerError ? error : this.#lost(error)),
        );
        stream.on("close", () => reject(this.#lost()));
        stream.end(frame(request));
      });
      frames.finish();
      this.#hasWorked = true;
    } finally {
      watch.end(ok);
      stream.removeAllListeners("data").resume().close(constants.NGHTTP2_CANCEL);
      this.#calls--;
      if (this.#retired) this.retire();
    }
  }

  #lost(error?: Error): ServerError {
    const { message, code } = (error?.cause ?? error ?? {}) as NodeJS.ErrnoException;
    const Kind = this.#hasWorked ? LostError : ServerError;
    const advice = this.#hasWorked
      ? ""
      : "; check that it is its --listen port, and if it needs TLS";
    const cause = message || code || "the connection closed";
    return new Kind(this.address, `UNAVAILABLE: ${cause}${advice}`);
  }
}
