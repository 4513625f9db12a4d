import { digestsOf, equal } from "../bytes.js";
import type { Block, Shape } from "../schemes/blocks.js";
import { decodeBlock } from "../schemes/compact.js";
import { drawDigits } from "../schemes/digits.js";
import {
  asCompactAnswers,
  hideBlock,
  rowBytes,
  type Scheme,
  subpacketsOf,
} from "../schemes/scheme.js";
import type { Answers, Batch, Decoded, QuerySet } from "./batch.js";

/** A batch with a query set of its own for each block. */
export class SeparateBatch implements Batch {
  readonly blocks: readonly Block[];
  readonly querySets: QuerySet[] = [];
  readonly #scheme: Scheme;
  readonly #messageBytes: number;
  /** For each block, the digits that were drawn for its messages. */
  readonly #secretDigits: Uint8Array[] = [];

  /** Draws the queries. Only tests pass `draw`. */
  static async create(
    shape: Shape,
    scheme: Scheme,
    blocks: readonly Block[],
    draw = drawDigits,
  ): Promise<SeparateBatch> {
    const batch = new SeparateBatch(shape, scheme, blocks);
    const common = { subpackets: subpacketsOf(scheme), array: shape.array ?? 0 };
    const hiding = blocks.map((block) => hideBlock(scheme, shape.messages, block, draw));
    for (const { matrices, secretDigits } of await Promise.all(hiding)) {
      const queries = matrices.map((matrix) => ({ ...common, matrix }));
      batch.querySets.push({ queries, answerBytes: secretDigits.length * rowBytes(shape, scheme) });
      batch.#secretDigits.push(secretDigits);
    }
    return batch;
  }

  private constructor(shape: Shape, scheme: Scheme, blocks: readonly Block[]) {
    this.blocks = blocks;
    this.#scheme = scheme;
    this.#messageBytes = shape.messageBytes;
  }

  async decode(answers: Answers, digests: readonly Uint8Array[]): Promise<Decoded> {
    const decoded: Decoded = { blocks: [], passed: true };
    for (const [n, { start }] of this.blocks.entries()) {
      const received = answers.map((ofServer) => ofServer[n]!);
      const blockAnswers = asCompactAnswers(this.#scheme, received);
      const drawn = this.#secretDigits[n]!;
      const { block, paddingIsZero } = decodeBlock(blockAnswers, start, drawn, this.#messageBytes);
      const digestsMatch = equal(await digestsOf(block, this.#messageBytes), digests[n]!);
      decoded.passed &&= paddingIsZero && digestsMatch;
      decoded.blocks.push(block);
    }
    return decoded;
  }
}
