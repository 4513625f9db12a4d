// The schemes, as far as they differ: what each server is sent, and how many subpackets there are.
//
// `compact` is described in compact.ts. `shares` splits the wanted messages' indicator into one
// random XOR share for each server. `keys` does the same for two servers, from two short keys each.
import { xor } from "../bytes.js";
import { type Block, messagesOf, type Shape } from "./blocks.js";
import { digitsForServers } from "./compact.js";
import { drawDigits, packDigits } from "./digits.js";
import { keyBytes, makeKeys } from "./point-function.js";

export interface Scheme {
  name: "compact" | "shares" | "keys";
  servers: number;
}

type Matrix =
  | { case: "selection"; value: { blockLength: number; digits: Uint8Array } }
  | { case: "keys"; value: { blockLength: number; start: Uint8Array; end: Uint8Array } };

export interface HiddenBlock {
  /** One for each server. */
  matrices: Matrix[];
  /** The digits that were drawn for the block's messages, which `compact` decodes by. */
  secretDigits: Uint8Array;
}

export interface HiddenMessages {
  /** Each server's packed digits. */
  digits: Uint8Array[];
  /** The digit that was drawn for every message, which `compact` decodes by. */
  drawn: Uint8Array;
}

export function subpacketsOf({ name, servers }: Scheme): number {
  return name === "compact" ? servers - 1 : 1;
}

/** Returns the size of one row of an answer, which is that of one subpacket. */
export function rowBytes(shape: Shape, scheme: Scheme): number {
  return Math.ceil(shape.messageBytes / subpacketsOf(scheme));
}

/** Returns the size of one query's digits or keys, over all servers. */
export function uploadBytes(shape: Shape, scheme: Scheme): number {
  if (scheme.name === "keys") return scheme.servers * 2 * keyBytes(shape.messages);
  const digitBits = 32 - Math.clz32(subpacketsOf(scheme));
  return scheme.servers * Math.ceil((shape.messages * digitBits) / 8);
}

/** Draws each server's digits for some wanted messages. Only tests pass `draw`. */
export function hideMessages(
  { name, servers }: Scheme,
  messages: number,
  wanted: readonly number[],
  draw = drawDigits,
): HiddenMessages {
  if (name === "compact") {
    const drawn = draw(messages, servers);
    return { drawn, digits: digitsForServers(drawn, wanted, servers) };
  }
  const shares = Array.from({ length: servers - 1 }, () => draw(messages, 2));
  const last = new Uint8Array(messages);
  for (const share of shares) xor(last, last, share);
  for (const message of wanted) last[message]! ^= 1;
  return { drawn: last, digits: [...shares, last].map((share) => packDigits(share, 2)) };
}

/** Draws each server's matrix for a block. Only tests pass `draw`. */
export async function hideBlock(
  scheme: Scheme,
  messages: number,
  block: Block,
  draw = drawDigits,
): Promise<HiddenBlock> {
  const blockLength = block.count;
  const end = block.start + blockLength;
  if (scheme.name === "keys") {
    // The block's indicator is the running XOR of two single points: its start and its end.
    const [starts, ends] = await Promise.all([
      makeKeys(block.start, messages),
      makeKeys(end, messages),
    ]);
    const matrices = starts.map(
      (start, n): Matrix => ({ case: "keys", value: { blockLength, start, end: ends[n]! } }),
    );
    return { matrices, secretDigits: new Uint8Array(blockLength) };
  }
  const hidden = hideMessages(scheme, messages, messagesOf(block), draw);
  const matrices = hidden.digits.map(
    (digits): Matrix => ({ case: "selection", value: { blockLength, digits } }),
  );
  return { matrices, secretDigits: hidden.drawn.slice(block.start, end) };
}

/**
 * Returns the answers in the form that compact.ts decodes, and may overwrite them.
 *
 * Under `shares` and `keys` a message is the XOR of all answers. So once all but the first are
 * added up, they decode as those of `compact` with two servers do.
 */
export function asCompactAnswers(scheme: Scheme, answers: Uint8Array[]): Uint8Array[] {
  if (scheme.name === "compact") return answers;
  const [first, sum, ...others] = answers;
  for (const other of others) xor(sum!, sum!, other);
  return [first!, sum!];
}
