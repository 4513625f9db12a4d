import { digestsOf, equal } from "../bytes.js";
import { type Block, messagesOf, type Shape } from "../schemes/blocks.js";
import { decodeBlock, digitsForServers, rowBytes } from "../schemes/compact.js";
import { drawDigits } from "../schemes/digits.js";
import type { Answers, Batch, Decoded, Query, QuerySet } from "./batch.js";

/** A batch with a query set of its own for each block. */
export class SeparateBatch implements Batch {
  readonly blocks: readonly Block[];
  readonly querySets: QuerySet[] = [];
  readonly #messageBytes: number;
  /** For each block, the digits that were drawn for its messages. */
  readonly #secretDigits: Uint8Array[] = [];

  /** Only tests pass `draw`. */
  constructor(
    shape: Shape,
    servers: number,
    blocks: readonly Block[],
    draw = () => drawDigits(shape.messages, servers),
  ) {
    this.blocks = blocks;
    this.#messageBytes = shape.messageBytes;
    const array = shape.array ?? 0;
    for (const block of blocks) {
      const drawn = draw();
      this.#secretDigits.push(drawn.slice(block.start, block.start + block.count));
      const queries = digitsForServers(drawn, messagesOf(block), servers).map((digits): Query => {
        const value = { blockLength: block.count, digits };
        return { subpackets: servers - 1, array, matrix: { case: "selection", value } };
      });
      this.querySets.push({ queries, answerBytes: block.count * rowBytes(shape, servers) });
    }
  }

  async decode(answers: Answers, digests: readonly Uint8Array[]): Promise<Decoded> {
    const decoded: Decoded = { blocks: [], passed: true };
    for (const [n, { start }] of this.blocks.entries()) {
      const blockAnswers = answers.map((ofServer) => ofServer[n]!);
      const drawn = this.#secretDigits[n]!;
      const { block, paddingIsZero } = decodeBlock(blockAnswers, start, drawn, this.#messageBytes);
      const digestsMatch = equal(await digestsOf(block, this.#messageBytes), digests[n]!);
      decoded.passed &&= paddingIsZero && digestsMatch;
      decoded.blocks.push(block);
    }
    return decoded;
  }
}
