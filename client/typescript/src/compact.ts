// The compact scheme, with no I/O. One server's query is uniform and says nothing. Any two give the
// block away, so a Retrieval is used once, and each of its requests goes to one server only.
import { create } from "@bufbuild/protobuf";
import type { Block } from "./blocks.js";
import { drawDigits, packDigits } from "./digits.js";
import { VerificationError } from "./errors.js";
import { type RetrieveRequest, RetrieveRequestSchema } from "./gen/pcbr/v1/pcbr_pb.js";
import { DIGEST_BYTES, type Manifest, sha256 } from "./manifest.js";

export class Retrieval {
  readonly #manifest: Manifest;
  readonly #servers: number;
  readonly #block: Block;
  readonly #randomness: Uint8Array;
  readonly #rowBytes: number;

  /** Only tests pass `randomness`. */
  constructor(
    manifest: Manifest,
    servers: number,
    block: Block,
    randomness = drawDigits(manifest.messages, servers),
  ) {
    this.#manifest = manifest;
    this.#servers = servers;
    this.#block = block;
    this.#randomness = randomness;
    this.#rowBytes = Math.ceil(manifest.messageBytes / (servers - 1));
  }

  get answerBytes(): number {
    return this.#block.count * this.#rowBytes;
  }

  request(server: number): RetrieveRequest {
    const { start, count } = this.#block;
    const digits = this.#randomness.slice();
    for (let message = start; message < start + count; message++) {
      digits[message] = (digits[message]! + server) % this.#servers;
    }
    const value = { blockLength: count, digits: packDigits(digits, this.#servers) };
    return create(RetrieveRequestSchema, {
      datasetId: Buffer.from(this.#manifest.id, "hex"),
      queries: [{ subpackets: this.#servers - 1, matrix: { case: "selection", value } }],
    });
  }

  /** The verified messages of the block, in order and untrimmed. */
  decode(answers: readonly Uint8Array[], digests: Uint8Array): Uint8Array {
    const { start, count } = this.#block;
    const { messageBytes } = this.#manifest;
    const decoded = new Uint8Array(count * messageBytes);
    const padded = new Uint8Array((this.#servers - 1) * this.#rowBytes);
    const content = padded.subarray(0, messageBytes);
    const padding = padded.subarray(messageBytes);
    // No early exit: how soon we fail would tell a server where in the block its bad row fell.
    let faults = 0;
    for (let message = start; message < start + count; message++) {
      this.#decodeMessage(answers, message, padded);
      const digest = digests.subarray(message * DIGEST_BYTES, (message + 1) * DIGEST_BYTES);
      if (!sha256(content).equals(digest)) faults++;
      if (padding.some((byte) => byte !== 0)) faults++;
      decoded.set(content, (message - start) * messageBytes);
    }
    if (faults) {
      throw new VerificationError("the answers failed verification: a server sent wrong bytes");
    }
    return decoded;
  }

  #decodeMessage(answers: readonly Uint8Array[], message: number, padded: Uint8Array): void {
    const servers = this.#servers;
    const rowBytes = this.#rowBytes;
    const row = (message % this.#block.count) * rowBytes;
    const answerWith = (digit: number) =>
      answers[(digit - this.#randomness[message]! + servers) % servers]!;
    const without = answerWith(0);
    for (let digit = 1; digit < servers; digit++) {
      const answer = answerWith(digit);
      const subpacket = (digit - 1) * rowBytes;
      for (let byte = 0; byte < rowBytes; byte++) {
        padded[subpacket + byte] = answer[row + byte]! ^ without[row + byte]!;
      }
    }
  }
}
