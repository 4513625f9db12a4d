import { digestsOf, equal } from "../bytes.js";
import { type Block, type Shape, withinExtent } from "../schemes/blocks.js";
import { decodeBlock } from "../schemes/compact.js";
import { drawDigits } from "../schemes/digits.js";
import {
  asCompactAnswers,
  hideBlock,
  rowBytes,
  type Scheme,
  subpacketsOf,
} from "../schemes/scheme.js";
import { type Answers, type Batch, coverageOf, type Decoded, type QuerySet } from "./batch.js";

/** A batch with a query set of its own for each block. */
export class SeparateBatch implements Batch {
  readonly blocks: readonly Block[];
  readonly querySets: QuerySet[] = [];
  readonly #scheme: Scheme;
  readonly #shape: Shape;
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
    const common = { subpackets: subpacketsOf(scheme), ...coverageOf(shape) };
    const hiding = blocks.map((block) =>
      hideBlock(scheme, shape.messages, withinExtent(shape, block), draw),
    );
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
    this.#shape = shape;
  }

  async decode(answers: Answers, digests: readonly Uint8Array[]): Promise<Decoded> {
    const decoded: Decoded = { blocks: [], passed: true };
    const { messageBytes } = this.#shape;
    for (const [n, wanted] of this.blocks.entries()) {
      const { start } = withinExtent(this.#shape, wanted);
      const received = answers.map((ofServer) => ofServer[n]!);
      const blockAnswers = asCompactAnswers(this.#scheme, received);
      const drawn = this.#secretDigits[n]!;
      const { block, paddingIsZero } = decodeBlock(blockAnswers, start, drawn, messageBytes);
      const digestsMatch = equal(await digestsOf(block, messageBytes), digests[n]!);
      decoded.passed &&= paddingIsZero && digestsMatch;
      decoded.blocks.push(block);
    }
    return decoded;
  }
}
