import type { MessageInitShape } from "@bufbuild/protobuf";
import type { QuerySchema } from "../gen/pcbr/v1/pcbr_pb.js";
import type { Block, Shape } from "../schemes/blocks.js";

export type Query = MessageInitShape<typeof QuerySchema>;

/** Returns the fields by which a query names what it covers. A whole array needs no extent. */
export function coverageOf({ array = 0, first, messages }: Shape) {
  if (first === undefined) return { array };
  return { array, extent: { first, count: messages } };
}

/** One query for each server, and the size of each server's answer. */
export interface QuerySet {
  queries: Query[];
  answerBytes: number;
}

/** The answers to some query sets, as `answers[server][querySet]`. */
export type Answers = readonly Uint8Array[][];

export interface Decoded {
  /** Each block's messages, in order and untrimmed. They must not be used unless `passed`. */
  blocks: Uint8Array[];
  passed: boolean;
}

/**
 * Blocks of one length from one array or extent, which are asked for and verified together.
 *
 * One server's query is uniform and says nothing, but any two of a set give the blocks away. So a
 * batch is used once, and each of its queries goes to one server only.
 */
export interface Batch {
  readonly blocks: readonly Block[];
  readonly querySets: readonly QuerySet[];
  /**
   * Decodes the answers, which it may overwrite, and checks them against each block's digests.
   * It never stops at a fault, because a server could time that.
   */
  decode(answers: Answers, digests: readonly Uint8Array[]): Promise<Decoded>;
}
