import { concat, DIGEST_BYTES, digestsOf, equal, itemAt, sha256 } from "../bytes.js";
import { type Block, messagesOf, type Shape, withinExtent } from "../schemes/blocks.js";
import { type Placement, place, placingMs, UNUSED } from "../schemes/buckets.js";
import { decodeRow } from "../schemes/compact.js";
import {
  asCompactAnswers,
  hideMessages,
  rowBytes,
  type Scheme,
  subpacketsOf,
} from "../schemes/scheme.js";
import {
  type Answers,
  type Batch,
  coverageOf,
  type Decoded,
  type Query,
  type QuerySet,
} from "./batch.js";

/**
 * A batch with one query set for each bucket table, however many blocks it has.
 *
 * A server knows which messages lie in which bucket, so it must not learn which rows are used.
 * All rows are therefore decoded and hashed alike, and the unused ones must be zero.
 */
export class BucketBatch implements Batch {
  readonly blocks: readonly Block[];
  readonly querySets: QuerySet[] = [];
  readonly #scheme: Scheme;
  readonly #shape: Shape;
  readonly #placement: Placement;
  /** For each row, the digit that was drawn for its message. */
  readonly #secretDigits: number[] = [];

  /** Places the blocks' messages in buckets, in a time that depends on their number alone. */
  static async create(
    shape: Shape,
    scheme: Scheme,
    blocks: readonly Block[],
  ): Promise<BucketBatch> {
    const readyAt = performance.now() + placingMs(blocks.length * blocks[0]!.count);
    const wanted = blocks.flatMap((block) => messagesOf(withinExtent(shape, block)));
    const placement = place(wanted, shape.messages);
    await new Promise((resolve) => setTimeout(resolve, readyAt - performance.now()));
    return new BucketBatch(shape, scheme, blocks, placement);
  }

  private constructor(
    shape: Shape,
    scheme: Scheme,
    blocks: readonly Block[],
    placement: Placement,
  ) {
    this.blocks = blocks;
    this.#shape = shape;
    this.#scheme = scheme;
    this.#placement = placement;
    const common = { subpackets: subpacketsOf(scheme), ...coverageOf(shape) };
    const { seeds, buckets, messageInRow } = placement;
    for (const [table, seed] of seeds.entries()) {
      const inTable = messageInRow.slice(table * buckets, (table + 1) * buckets);
      const wanted = inTable.filter((message) => message !== UNUSED);
      const hidden = hideMessages(scheme, shape.messages, wanted);
      // An unused row decodes to zeros with any digit, so it takes that of message 0.
      for (const message of inTable) this.#secretDigits.push(hidden.drawn[Math.max(0, message)]!);
      const queries = hidden.digits.map((digits): Query => {
        const value = { seed, buckets, digits };
        return { ...common, matrix: { case: "buckets", value } };
      });
      this.querySets.push({ queries, answerBytes: buckets * rowBytes(shape, scheme) });
    }
  }

  async decode(answers: Answers, digests: readonly Uint8Array[]): Promise<Decoded> {
    const { buckets, messageInRow } = this.#placement;
    const rows = new Uint8Array(messageInRow.length * this.#shape.messageBytes);
    const answersByTable = this.querySets.map((_, table) => {
      const received = answers.map((ofServer) => ofServer[table]!);
      return asCompactAnswers(this.#scheme, received);
    });
    let paddingIsZero = true;
    for (const [row, drawn] of this.#secretDigits.entries()) {
      const tableAnswers = answersByTable[Math.floor(row / buckets)]!;
      const out = itemAt(rows, row, this.#shape.messageBytes);
      const rowPaddingIsZero = decodeRow(tableAnswers, row % buckets, drawn, out);
      paddingIsZero &&= rowPaddingIsZero;
    }
    const expected = await this.#expectedDigests(digests);
    const digestsMatch = equal(await digestsOf(rows, this.#shape.messageBytes), expected);
    const blocks = this.blocks.map((block) => this.#gather(block, rows));
    return { blocks, passed: digestsMatch && paddingIsZero };
  }

  /** Returns the digest that each row must have: that of its message, or that of zeros. */
  async #expectedDigests(digests: readonly Uint8Array[]): Promise<Uint8Array> {
    const { messageInRow, rowOfMessage } = this.#placement;
    const digestOfZeros = await sha256(new Uint8Array(this.#shape.messageBytes));
    const expected = concat(new Array(messageInRow.length).fill(digestOfZeros));
    for (const [blockNumber, block] of this.blocks.entries()) {
      for (const [n, message] of messagesOf(withinExtent(this.#shape, block)).entries()) {
        const digest = itemAt(digests[blockNumber]!, n, DIGEST_BYTES);
        expected.set(digest, rowOfMessage.get(message)! * DIGEST_BYTES);
      }
    }
    return expected;
  }

  #gather(block: Block, rows: Uint8Array): Uint8Array {
    const rowNumbers = messagesOf(withinExtent(this.#shape, block)).map(
      (message) => this.#placement.rowOfMessage.get(message)!,
    );
    return concat(rowNumbers.map((row) => itemAt(rows, row, this.#shape.messageBytes)));
  }
}
