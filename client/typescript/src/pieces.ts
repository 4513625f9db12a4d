import { ServerError } from "./errors.js";
import type { RetrieveResponse } from "./gen/pcbr/v1/pcbr_pb.js";

/** Joins a stream of known size, and never holds more than that. */
export class Pieces {
  readonly #server: string;
  readonly #bytes: Uint8Array;
  #filled = 0;

  constructor(server: string, size: number) {
    this.#server = server;
    this.#bytes = new Uint8Array(size);
  }

  add(data: Uint8Array): void {
    if (!data.length) throw new ServerError(this.#server, "sent an empty piece");
    if (data.length > this.#bytes.length - this.#filled) {
      throw new ServerError(this.#server, `sent more than the ${this.#bytes.length} bytes due`);
    }
    this.#bytes.set(data, this.#filled);
    this.#filled += data.length;
  }

  /** For a request of one query. */
  addResponse({ answers }: RetrieveResponse): void {
    if (!answers.length) throw new ServerError(this.#server, "sent a response with no piece");
    for (const { query, offset, data } of answers) {
      if (query !== 0 || offset !== BigInt(this.#filled)) {
        throw new ServerError(this.#server, "sent a piece out of place");
      }
      this.add(data);
    }
  }

  finish(): Uint8Array {
    if (this.#filled < this.#bytes.length) {
      const problem = `sent only ${this.#filled} of the ${this.#bytes.length} bytes due`;
      throw new ServerError(this.#server, problem);
    }
    return this.#bytes;
  }
}
