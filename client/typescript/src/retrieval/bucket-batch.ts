import { concat, DIGEST_BYTES, digestsOf, equal, itemAt, sha256 } from "../bytes.js";
import { type Block, messagesOf, type Shape } from "../schemes/blocks.js";
import { type Placement, place, placingMs, UNUSED } from "../schemes/buckets.js";
import { decodeRow, digitsForServers, rowBytes } from "../schemes/compact.js";
import { drawDigits } from "../schemes/digits.js";
import type { Answers, Batch, Decoded, Query, QuerySet } from "./batch.js";

/**
 * A batch with one query set for each bucket table, however many blocks it has.
 *
 * A server knows which messages lie in which bucket, so it must not learn which rows are used.
 * All rows are therefore decoded and hashed alike, and the unused ones must be zero.
 */
export class BucketBatch implements Batch {
  readonly blocks: readonly Block[];
  readonly querySets: QuerySet[] = [];
  readonly #messageBytes: number;
  readonly #placement: Placement;
  /** For each row, the digit that was drawn for its message. */
  readonly #secretDigits: number[] = [];

  /** Places the blocks' messages in buckets, in a time that depends on their number alone. */
  static async create(
    shape: Shape,
    servers: number,
    blocks: readonly Block[],
  ): Promise<BucketBatch> {
    const readyAt = performance.now() + placingMs(blocks.length * blocks[0]!.count);
    const placement = place(blocks.flatMap(messagesOf), shape.messages);
    await new Promise((resolve) => setTimeout(resolve, readyAt - performance.now()));
    return new BucketBatch(shape, servers, blocks, placement);
  }

  private constructor(
    shape: Shape,
    servers: number,
    blocks: readonly Block[],
    placement: Placement,
  ) {
    this.blocks = blocks;
    this.#messageBytes = shape.messageBytes;
    this.#placement = placement;
    const array = shape.array ?? 0;
    const { seeds, buckets, messageInRow } = placement;
    for (const [table, seed] of seeds.entries()) {
      const drawn = drawDigits(shape.messages, servers);
      const inTable = messageInRow.slice(table * buckets, (table + 1) * buckets);
      // An unused row decodes to zeros with any digit, so it takes that of message 0.
      for (const message of inTable) this.#secretDigits.push(drawn[Math.max(0, message)]!);
      const wanted = inTable.filter((message) => message !== UNUSED);
      const queries = digitsForServers(drawn, wanted, servers).map((digits): Query => {
        const value = { seed, buckets, digits };
        return { subpackets: servers - 1, array, matrix: { case: "buckets", value } };
      });
      this.querySets.push({ queries, answerBytes: buckets * rowBytes(shape, servers) });
    }
  }

  async decode(answers: Answers, digests: readonly Uint8Array[]): Promise<Decoded> {
    const { buckets, messageInRow } = this.#placement;
    const rows = new Uint8Array(messageInRow.length * this.#messageBytes);
    let paddingIsZero = true;
    for (const [row, drawn] of this.#secretDigits.entries()) {
      const table = Math.floor(row / buckets);
      const tableAnswers = answers.map((ofServer) => ofServer[table]!);
      const out = itemAt(rows, row, this.#messageBytes);
      const rowPaddingIsZero = decodeRow(tableAnswers, row % buckets, drawn, out);
      paddingIsZero &&= rowPaddingIsZero;
    }
    const expected = await this.#expectedDigests(digests);
    const digestsMatch = equal(await digestsOf(rows, this.#messageBytes), expected);
    const blocks = this.blocks.map((block) => this.#gather(block, rows));
    return { blocks, passed: digestsMatch && paddingIsZero };
  }

  /** Returns the digest that each row must have: that of its message, or that of zeros. */
  async #expectedDigests(digests: readonly Uint8Array[]): Promise<Uint8Array> {
    const { messageInRow, rowOfMessage } = this.#placement;
    const digestOfZeros = await sha256(new Uint8Array(this.#messageBytes));
    const expected = concat(new Array(messageInRow.length).fill(digestOfZeros));
    for (const [blockNumber, block] of this.blocks.entries()) {
      for (const [n, message] of messagesOf(block).entries()) {
        const digest = itemAt(digests[blockNumber]!, n, DIGEST_BYTES);
        expected.set(digest, rowOfMessage.get(message)! * DIGEST_BYTES);
      }
    }
    return expected;
  }

  #gather(block: Block, rows: Uint8Array): Uint8Array {
    const rowNumbers = messagesOf(block).map(
      (message) => this.#placement.rowOfMessage.get(message)!,
    );
    return concat(rowNumbers.map((row) => itemAt(rows, row, this.#messageBytes)));
  }
}
