import { ServerError } from "../errors.js";
import type { RetrieveResponse } from "../gen/pcbr/v1/pcbr_pb.js";

/** Joins pieces into answers of known sizes. A server cannot make it hold more than those. */
export class Pieces {
  readonly #server: string;
  readonly #answers: Uint8Array[];
  /** The number of the answer that is being filled. */
  #query = 0;
  #filled = 0;

  constructor(server: string, sizes: readonly number[]) {
    this.#server = server;
    this.#answers = sizes.map((size) => new Uint8Array(size));
  }

  add(data: Uint8Array): void {
    const answer = this.#answers[this.#query];
    if (data.length === 0) throw new ServerError(this.#server, "sent an empty piece");
    if (!answer || data.length > answer.length - this.#filled) {
      const due = (answer ?? this.#answers.at(-1)!).length;
      throw new ServerError(this.#server, `sent more than the ${due} bytes due`);
    }
    answer.set(data, this.#filled);
    this.#filled += data.length;
    if (this.#filled === answer.length) {
      this.#query += 1;
      this.#filled = 0;
    }
  }

  addResponse({ answers }: RetrieveResponse): void {
    if (answers.length === 0) throw new ServerError(this.#server, "sent a response with no piece");
    for (const { query, offset, data } of answers) {
      const misplaced = query !== this.#query || offset !== BigInt(this.#filled);
      const expectsMore = this.#query < this.#answers.length;
      if (misplaced && expectsMore) {
        throw new ServerError(this.#server, "sent a piece out of place");
      }
      this.add(data);
    }
  }

  finish(): Uint8Array[] {
    const unfinished = this.#answers[this.#query];
    if (!unfinished) return this.#answers;
    throw new ServerError(
      this.#server,
      `sent only ${this.#filled} of the ${unfinished.length} bytes due`,
    );
  }
}
