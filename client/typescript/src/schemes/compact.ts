// The compact scheme, with no I/O. One server's query is uniform and says nothing. Any two give the
// block away, so a Lot is used once, and each of its queries goes to one server only.
import type { MessageInitShape } from "@bufbuild/protobuf";
import { digestsOf, equal, xor } from "../bytes.js";
import type { QuerySchema } from "../gen/pcbr/v1/pcbr_pb.js";
import type { Block, Shape } from "./blocks.js";
import { drawDigits, packDigits } from "./digits.js";

export type Query = MessageInitShape<typeof QuerySchema>;

export interface Opened {
  /** Each block's messages, in order and untrimmed. Of no use unless `passed`. */
  blocks: Uint8Array[];
  passed: boolean;
}

/** Blocks of one length from one array: their queries, and how to decode and check the answers. */
export interface Lot {
  readonly blocks: readonly Block[];
  /** For each query, what every server gets, and the size of each answer. */
  readonly asks: readonly { queries: Query[]; answerBytes: number }[];
  /** `answers[server][query]`, which it uses up, and each block's digests. It never stops at a fault. */
  open(answers: readonly Uint8Array[][], digests: readonly Uint8Array[]): Promise<Opened>;
}

export const rowBytes = ({ messageBytes }: Shape, servers: number): number =>
  Math.ceil(messageBytes / (servers - 1));

/** Each server's packed digits, which differ from `drawn` on the wanted messages alone. */
export function digitsFor(drawn: Uint8Array, wanted: readonly number[], servers: number) {
  return Array.from({ length: servers }, (_, server) => {
    const digits = drawn.slice();
    for (const message of wanted) digits[message] = (drawn[message]! + server) % servers;
    return packDigits(digits, servers);
  });
}

/** Decodes one row of the answers into `out`, and says whether its padding is zero. */
export function decodeRow(
  answers: readonly Uint8Array[],
  row: number,
  drawn: number,
  out: Uint8Array,
): boolean {
  const servers = answers.length;
  const width = Math.ceil(out.length / (servers - 1));
  const rowWith = (digit: number) =>
    answers[(digit - drawn + servers) % servers]!.subarray(row * width, (row + 1) * width);
  const without = rowWith(0);
  let clean = true;
  for (let digit = 1; digit < servers; digit++) {
    const part = out.subarray((digit - 1) * width, digit * width);
    const own = rowWith(digit);
    xor(part, own, without);
    clean = equal(own.subarray(part.length), without.subarray(part.length)) && clean;
  }
  return clean;
}

/** The messages in order, given their drawn digits. It may overwrite the answers. */
function decodeBlock(answers: Uint8Array[], start: number, drawn: Uint8Array, size: number) {
  const count = drawn.length;
  if (answers.length === 2) {
    // Fresh memory is slow, and two answers have no padding and are as long as the block.
    const [rows, block] = answers as [Uint8Array, Uint8Array];
    const first = (start % count) * size;
    xor(rows, rows, block);
    block.set(rows.subarray(first));
    block.set(rows.subarray(0, first), rows.length - first);
    return { block, clean: true };
  }
  const block = new Uint8Array(count * size);
  let clean = true;
  for (let n = 0; n < count; n++) {
    const out = block.subarray(n * size, (n + 1) * size);
    clean = decodeRow(answers, (start + n) % count, drawn[n]!, out) && clean;
  }
  return { block, clean };
}

/** A query for each block. Only tests pass `draw`. */
export function separately(
  shape: Shape,
  servers: number,
  blocks: readonly Block[],
  draw = () => drawDigits(shape.messages, servers),
): Lot {
  const { messageBytes, array = 0 } = shape;
  const secrets: Uint8Array[] = [];
  const asks = blocks.map(({ start, count }) => {
    const drawn = draw();
    secrets.push(drawn.slice(start, start + count));
    const wanted = Array.from({ length: count }, (_, n) => start + n);
    const queries = digitsFor(drawn, wanted, servers).map((digits): Query => {
      const value = { blockLength: count, digits };
      return { subpackets: servers - 1, array, matrix: { case: "selection", value } };
    });
    return { queries, answerBytes: count * rowBytes(shape, servers) };
  });
  async function open(answers: readonly Uint8Array[][], digests: readonly Uint8Array[]) {
    const opened: Opened = { blocks: [], passed: true };
    for (const [number, { start }] of blocks.entries()) {
      const own = answers.map((each) => each[number]!);
      const { block, clean } = decodeBlock(own, start, secrets[number]!, messageBytes);
      const right = equal(await digestsOf(block, messageBytes), digests[number]!);
      opened.passed &&= clean && right;
      opened.blocks.push(block);
    }
    return opened;
  }
  return { blocks, asks, open };
}
