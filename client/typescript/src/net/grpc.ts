// The frames and statuses that gRPC and Connect have in common, with no I/O.
import { BusyError, type PcbrError, ServerError, WithdrawnError } from "../errors.js";

const HEADER_BYTES = 5;
// gRPC's usual limit. An honest response has about 1 MiB.
const MAX_RESPONSE_BYTES = 4 * 2 ** 20;
const END_OF_STREAM = 2;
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

/** Cuts a stream of bytes into messages. Each overwrites the last, as fresh memory is slow. */
export class Frames {
  readonly #server: string;
  readonly #header = new Uint8Array(HEADER_BYTES);
  #part = this.#header;
  #filled = 0;
  #room = new Uint8Array();
  readonly #atEnd: ((trailer: Uint8Array) => void) | undefined;
  #ended = false;

  /** Connect ends a stream with a frame of its own, which goes to `atEnd`. */
  constructor(server: string, atEnd?: (trailer: Uint8Array) => void) {
    this.#server = server;
    this.#atEnd = atEnd;
  }

  *add(chunk: Uint8Array): Generator<Uint8Array> {
    for (let at = 0; ; ) {
      const taken = chunk.subarray(at, at + this.#part.length - this.#filled);
      this.#part.set(taken, this.#filled);
      this.#filled += taken.length;
      at += taken.length;
      if (this.#filled < this.#part.length) return;
      const whole = this.#part;
      this.#part = whole === this.#header ? this.#roomFor(this.#length()) : this.#header;
      this.#filled = 0;
      if (whole === this.#header) continue;
      if (this.#ended) this.#atEnd!(whole);
      else yield whole;
    }
  }

  finish(): void {
    if (this.#filled || this.#part !== this.#header) {
      throw new ServerError(this.#server, "ended in the middle of a response");
    }
  }

  #roomFor(length: number) {
    // Pieces of one size differ by a few bytes in their heads.
    if (length > this.#room.length) this.#room = new Uint8Array(length + 64);
    return this.#room.subarray(0, length);
  }

  #length(): number {
    if (this.#ended) throw new ServerError(this.#server, "went on after its status");
    this.#ended = this.#atEnd !== undefined && this.#header[0] === END_OF_STREAM;
    if (this.#header[0] && !this.#ended)
      throw new ServerError(this.#server, "sent a compressed response");
    const length = new DataView(this.#header.buffer).getUint32(1);
    if (length <= MAX_RESPONSE_BYTES) return length;
    throw new ServerError(this.#server, "sent a response larger than 4 MiB");
  }
}

export function explainStatus(server: string, code: string, message: string): PcbrError {
  const name = STATUSES[Number(code)] ?? code;
  if (name === "NOT_FOUND") {
    return new WithdrawnError(`${server} no longer serves the dataset: connect anew`);
  }
  // Only ASCII is shown, so there is no need to put UTF-8 together.
  const details = message.replace(/%([0-9a-f]{2})/gi, (_, hex) =>
    String.fromCharCode(Number.parseInt(hex, 16)),
  );
  const Kind = name === "RESOURCE_EXHAUSTED" ? BusyError : ServerError;
  return new Kind(server, `${name}: ${details}`);
}

/** For a response that is not gRPC. A pcbr server sends none, so it comes from something else. */
export function explainHttp(server: string, status: number | undefined): PcbrError {
  let problem = "this is not a pcbr server, or a proxy does not pass its calls on";
  if (status === 413) problem = "a proxy refused the request's size; its operator must allow more";
  if (status === 502 || status === 503 || status === 504) {
    problem = "a proxy got no answer from the server behind it; tell its operator";
  }
  return new ServerError(server, `HTTP ${status}: ${problem}`);
}
