import { ServerError } from "../errors.js";
import type { RetrieveResponse } from "../gen/pcbr/v1/pcbr_pb.js";

/** Joins a stream of answers of known sizes, and never holds more than that. */
export class Pieces {
  readonly #server: string;
  readonly #answers: Uint8Array[];
  #query = 0;
  #filled = 0;

  constructor(server: string, sizes: readonly number[]) {
    this.#server = server;
    this.#answers = sizes.map((size) => new Uint8Array(size));
  }

  add(data: Uint8Array): void {
    const answer = this.#answers[this.#query];
    if (!data.length) throw new ServerError(this.#server, "sent an empty piece");
    if (!answer || data.length > answer.length - this.#filled) {
      const due = (answer ?? this.#answers.at(-1)!).length;
      throw new ServerError(this.#server, `sent more than the ${due} bytes due`);
    }
    answer.set(data, this.#filled);
    this.#filled += data.length;
    if (this.#filled === answer.length) [this.#query, this.#filled] = [this.#query + 1, 0];
  }

  addResponse({ answers }: RetrieveResponse): void {
    if (!answers.length) throw new ServerError(this.#server, "sent a response with no piece");
    for (const { query, offset, data } of answers) {
      const misplaced = query !== this.#query || offset !== BigInt(this.#filled);
      if (misplaced && this.#query < this.#answers.length) {
        throw new ServerError(this.#server, "sent a piece out of place");
      }
      this.add(data);
    }
  }

  finish(): Uint8Array[] {
    const short = this.#answers[this.#query];
    if (!short) return this.#answers;
    throw new ServerError(
      this.#server,
      `sent only ${this.#filled} of the ${short.length} bytes due`,
    );
  }
}
