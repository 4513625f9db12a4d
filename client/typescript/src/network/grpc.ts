// The frames and statuses that gRPC and Connect have in common, with no I/O.
import { BusyError, type PcbrError, ServerError, WithdrawnError } from "../errors.js";

const HEADER_BYTES = 5;
// gRPC's usual limit. An honest response has about 1 MiB.
const MAX_RESPONSE_BYTES = 4 * 2 ** 20;
const END_OF_STREAM = 2;
/** The names of the statuses, each at the index of its code. */
export const STATUSES =
  `OK CANCELLED UNKNOWN INVALID_ARGUMENT DEADLINE_EXCEEDED NOT_FOUND ALREADY_EXISTS
  PERMISSION_DENIED RESOURCE_EXHAUSTED FAILED_PRECONDITION ABORTED OUT_OF_RANGE UNIMPLEMENTED
  INTERNAL UNAVAILABLE DATA_LOSS UNAUTHENTICATED`.split(/\s+/);

export function frame(message: Uint8Array): Uint8Array {
  const framed = new Uint8Array(HEADER_BYTES + message.length);
  new DataView(framed.buffer).setUint32(1, message.length);
  framed.set(message, HEADER_BYTES);
  return framed;
}

/**
 * Cuts a stream of bytes into frames, each a header and then a message. Every message overwrites
 * the one before it, because fresh memory is slow.
 */
export class Frames {
  readonly #server: string;
  readonly #onTrailer: ((trailer: Uint8Array) => void) | undefined;
  readonly #header = new Uint8Array(HEADER_BYTES);
  #messageBuffer = new Uint8Array();
  /** What is being filled: the header, or as much of the buffer as the message needs. */
  #target = this.#header;
  #filled = 0;
  #reachedTrailer = false;

  /** Connect ends a stream with a frame that holds its status, which goes to `onTrailer`. */
  constructor(server: string, onTrailer?: (trailer: Uint8Array) => void) {
    this.#server = server;
    this.#onTrailer = onTrailer;
  }

  /** Yields the messages that this chunk completes. */
  *add(chunk: Uint8Array): Generator<Uint8Array> {
    let at = 0;
    while (true) {
      const missing = this.#target.length - this.#filled;
      const taken = chunk.subarray(at, at + missing);
      this.#target.set(taken, this.#filled);
      this.#filled += taken.length;
      at += taken.length;
      if (taken.length < missing) return;

      if (this.#target === this.#header) {
        this.#expect(this.#roomFor(this.#parseHeader()));
        continue;
      }
      const message = this.#target;
      this.#expect(this.#header);
      if (this.#reachedTrailer) this.#onTrailer!(message);
      else yield message;
    }
  }

  finish(): void {
    const isBetweenFrames = this.#target === this.#header && this.#filled === 0;
    if (!isBetweenFrames) throw new ServerError(this.#server, "ended in the middle of a response");
  }

  #expect(target: Uint8Array<ArrayBuffer>): void {
    this.#target = target;
    this.#filled = 0;
  }

  #roomFor(length: number): Uint8Array<ArrayBuffer> {
    // A little is spare, since responses with pieces of one size differ by a few bytes.
    if (length > this.#messageBuffer.length) this.#messageBuffer = new Uint8Array(length + 64);
    return this.#messageBuffer.subarray(0, length);
  }

  /** Checks the header, notes whether it is the trailer's, and returns the message's length. */
  #parseHeader(): number {
    if (this.#reachedTrailer) throw new ServerError(this.#server, "went on after its status");
    const flags = this.#header[0];
    this.#reachedTrailer = this.#onTrailer !== undefined && flags === END_OF_STREAM;
    if (flags !== 0 && !this.#reachedTrailer) {
      throw new ServerError(this.#server, "sent a compressed response");
    }
    const length = new DataView(this.#header.buffer).getUint32(1);
    if (length > MAX_RESPONSE_BYTES) {
      throw new ServerError(this.#server, "sent a response larger than 4 MiB");
    }
    return length;
  }
}

/** Returns the error for a gRPC status other than OK. `message` is percent-encoded. */
export function explainStatus(server: string, code: string, message: string): PcbrError {
  const name = STATUSES[Number(code)] ?? code;
  if (name === "NOT_FOUND") {
    return new WithdrawnError(`${server} no longer serves the dataset: connect anew`);
  }
  // Only ASCII is shown, so there is no need to put UTF-8 together.
  const details = message.replace(/%([0-9a-f]{2})/gi, (_, hex) =>
    String.fromCharCode(Number.parseInt(hex, 16)),
  );
  if (name === "RESOURCE_EXHAUSTED") return new BusyError(server, `${name}: ${details}`);
  return new ServerError(server, `${name}: ${details}`);
}

/** Returns the error for a response that is not gRPC, and so is not from a pcbr server. */
export function explainHttp(server: string, status: number | undefined): PcbrError {
  let problem = "this is not a pcbr server, or a proxy does not pass its calls on";
  if (status === 413) problem = "a proxy refused the request's size; its operator must allow more";
  if (status === 502 || status === 503 || status === 504) {
    problem = "a proxy got no answer from the server behind it; tell its operator";
  }
  return new ServerError(server, `HTTP ${status}: ${problem}`);
}
