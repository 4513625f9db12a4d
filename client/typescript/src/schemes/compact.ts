// The compact scheme, with no I/O. The client draws a uniform digit for every message, and server n
// gets those digits with n added on the wanted messages. For a wanted message, the answer in which
// its digit is j, XOR the answer in which it is 0, is its subpacket j - 1.
import { equal, itemAt, xor } from "../bytes.js";
import { packDigits } from "./digits.js";

export interface DecodedBlock {
  block: Uint8Array;
  paddingIsZero: boolean;
}

/** Returns each server's packed digits, which differ from `drawn` on the wanted messages alone. */
export function digitsForServers(
  drawn: Uint8Array,
  wanted: readonly number[],
  servers: number,
): Uint8Array[] {
  return Array.from({ length: servers }, (_, server) => {
    const digits = drawn.slice();
    for (const message of wanted) digits[message] = (drawn[message]! + server) % servers;
    return packDigits(digits, servers);
  });
}

/**
 * Decodes one row of the answers into the message `out`, and returns whether its padding is zero.
 * No digest covers the padding, so a server could otherwise corrupt it to test a guess.
 */
export function decodeRow(
  answers: readonly Uint8Array[],
  row: number,
  drawnDigit: number,
  out: Uint8Array,
): boolean {
  const servers = answers.length;
  const subpacketBytes = Math.ceil(out.length / (servers - 1));
  const rowWithDigit = (digit: number) => {
    const server = (digit - drawnDigit + servers) % servers;
    return itemAt(answers[server]!, row, subpacketBytes);
  };
  const withoutMessage = rowWithDigit(0);
  let paddingIsZero = true;
  for (let digit = 1; digit < servers; digit++) {
    const withSubpacket = rowWithDigit(digit);
    // This is shorter than a row where the message ends, and the rest of the row is padding.
    const subpacket = itemAt(out, digit - 1, subpacketBytes);
    xor(subpacket, withSubpacket, withoutMessage);
    const paddingAt = subpacket.length;
    const cancels = equal(withSubpacket.subarray(paddingAt), withoutMessage.subarray(paddingAt));
    paddingIsZero &&= cancels;
  }
  return paddingIsZero;
}

/**
 * Decodes the servers' answers into a block's messages, in order, and may overwrite the answers.
 * `drawn[n]` is the digit that was drawn for message `start + n`. Message m is in row m % count.
 */
export function decodeBlock(
  answers: Uint8Array[],
  start: number,
  drawn: Uint8Array,
  messageBytes: number,
): DecodedBlock {
  const count = drawn.length;
  if (answers.length === 2) {
    const firstRowAt = (start % count) * messageBytes;
    return { block: decodeInPlace(answers[0]!, answers[1]!, firstRowAt), paddingIsZero: true };
  }
  const block = new Uint8Array(count * messageBytes);
  let paddingIsZero = true;
  for (let n = 0; n < count; n++) {
    const row = (start + n) % count;
    const rowPaddingIsZero = decodeRow(answers, row, drawn[n]!, itemAt(block, n, messageBytes));
    paddingIsZero &&= rowPaddingIsZero;
  }
  return { block, paddingIsZero };
}

/**
 * Decodes two servers' answers into the second, rotated so that the block's first message leads.
 * Fresh memory is slow, and two answers have no padding and are each as long as the block.
 */
function decodeInPlace(first: Uint8Array, second: Uint8Array, firstRowAt: number): Uint8Array {
  xor(first, first, second);
  second.set(first.subarray(firstRowAt));
  second.set(first.subarray(0, firstRowAt), first.length - firstRowAt);
  return second;
}
