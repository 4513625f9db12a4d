// The transport for Node: gRPC on one HTTP/2 connection. A gRPC library's channel would not do, as
// it moves calls to a new connection unasked, and shows nothing of a response until it is whole.
import { setMaxListeners } from "node:events";
import {
  type ClientHttp2Session,
  type ClientHttp2Stream,
  connect,
  constants,
  type IncomingHttpHeaders,
} from "node:http2";
import { connect as connectTcp, type Socket } from "node:net";
import { connect as connectTls } from "node:tls";
import { LostError, ServerError } from "../errors.js";
import { explainHttp, explainStatus, Frames, frame } from "../network/grpc.js";
import type { Connection, Connector } from "../network/transport.js";
import { Watchdog } from "../network/watchdog.js";
import type { Endpoint } from "./endpoints.js";

// The default of 64 KiB would allow only that much in each round trip.
const FLOW_CONTROL_BYTES = 4 * 2 ** 20;
// Node gives up on each address of a host but the last after this. Its 250 ms fail distant servers.
const ADDRESS_TIMEOUT_MS = 1000;
// Node counts requests that wait to be sent, and would refuse responses above 10 MB of them.
const SESSION_MEGABYTES = 2 ** 20;

export function connectors(endpoints: readonly Endpoint[], timeoutMs: number): Connector[] {
  const watchdog = new Watchdog(timeoutMs);
  return endpoints.map((endpoint) => () => new NodeConnection(endpoint, watchdog));
}

/** A connection that never resends, pings or uses a proxy. While idle, it lets the process exit. */
class NodeConnection implements Connection {
  readonly address: string;
  readonly #watchdog: Watchdog;
  readonly #socket: Socket;
  readonly #session: ClientHttp2Session;
  readonly #headers: Record<string, string>;
  #openCalls = 0;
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
      // An authority may not hold an IPv6 zone.
      ":authority": address.replace(/%.*]/, "]"),
      "content-type": "application/grpc",
      te: "trailers",
    };
    // The URL gives only the scheme.
    this.#session = connect(tls ? "https://localhost" : "http://localhost", {
      createConnection: () => this.#socket,
      settings: { initialWindowSize: FLOW_CONTROL_BYTES, enablePush: false },
      maxSessionMemory: SESSION_MEGABYTES,
    });
    this.#session.on("connect", (session) => {
      if (session.destroyed) return;
      session.setLocalWindowSize(FLOW_CONTROL_BYTES);
      // The connection need not keep the process alive, since a call's timer does.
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
    if (this.#openCalls === 0) this.#socket.destroy();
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
    if (!this.open) throw this.#explainLoss();
    const stream = this.#session.request({ ...this.#headers, ":path": path });
    const watch = this.#watchdog.watch(request.length, () => {
      const problem = "DEADLINE_EXCEEDED: made no progress in time";
      stream.emit("error", new ServerError(this.address, problem));
    });
    const frames = new Frames(this.address);
    const receiveChunk = (chunk: Uint8Array) => {
      watch.received(chunk.length);
      for (const response of frames.add(chunk)) receive(response);
    };
    let endedWithOk = false;
    this.#openCalls += 1;
    try {
      await this.#exchange(stream, request, signal, receiveChunk);
      endedWithOk = true;
      frames.finish();
      this.#hasWorked = true;
    } finally {
      watch.end(endedWithOk);
      stream.removeAllListeners("data");
      stream.resume();
      stream.close(constants.NGHTTP2_CANCEL);
      this.#openCalls -= 1;
      if (this.#retired) this.retire();
    }
  }

  /** Writes the request, passes on the body's chunks, and turns the stream's events into a result. */
  #exchange(
    stream: ClientHttp2Stream,
    request: Uint8Array,
    signal: AbortSignal,
    receiveChunk: (chunk: Uint8Array) => void,
  ): Promise<void> {
    return new Promise((resolve, reject) => {
      let statusIsOk = false;
      const readStatus = (headers: IncomingHttpHeaders) => {
        const code = headers["grpc-status"];
        const message = headers["grpc-message"] ?? "";
        statusIsOk = code === "0";
        if (code && !statusIsOk) reject(explainStatus(this.address, `${code}`, `${message}`));
      };
      signal.addEventListener("abort", () => reject(signal.reason));
      stream.on("response", (headers) => {
        const status = headers[":status"];
        const isGrpc = status === 200 && headers["content-type"]?.startsWith("application/grpc");
        if (isGrpc) readStatus(headers);
        else reject(explainHttp(this.address, status));
      });
      stream.on("data", (chunk: Buffer) => {
        try {
          receiveChunk(chunk);
        } catch (error) {
          stream.removeAllListeners("data");
          reject(error);
        }
      });
      stream.on("trailers", readStatus);
      stream.on("end", () => {
        if (statusIsOk) resolve();
      });
      stream.on("error", (error) => {
        if (error instanceof ServerError) reject(error);
        else reject(this.#explainLoss(error));
      });
      stream.on("close", () => reject(this.#explainLoss()));
      stream.end(frame(request));
    });
  }

  /** Returns the error for a connection that ended. Only one that had worked is worth replacing. */
  #explainLoss(error?: Error): ServerError {
    const cause = (error?.cause ?? error) as NodeJS.ErrnoException | undefined;
    const problem = `UNAVAILABLE: ${cause?.message || cause?.code || "the connection closed"}`;
    if (this.#hasWorked) return new LostError(this.address, problem);
    const advice = "check that it is its --listen port, and if it needs TLS";
    return new ServerError(this.address, `${problem}; ${advice}`);
  }
}
