import { toBinary } from "@bufbuild/protobuf";
import { chooseDataset } from "./agreement.js";
import { type Block, checkBlock, coveringBlock, trim } from "./blocks.js";
import { Retrieval } from "./compact.js";
import { connectors } from "./connection.js";
import { toEndpoints } from "./endpoints.js";
import { ServerError } from "./errors.js";
import { RetrieveRequestSchema } from "./gen/pcbr/v1/pcbr_pb.js";
import type { Manifest } from "./manifest.js";
import { type ConnectOptions, checkOptions, type Server } from "./options.js";
import { Team } from "./team.js";

export interface DatasetInfo {
  /** The SHA-256 of the manifest, in hexadecimal. */
  readonly id: string;
  /** The size of the data, without padding. */
  readonly dataBytes: number;
  readonly messageBytes: number;
  readonly messages: number;
}

/** Private, verified reads of one dataset. Calls may overlap, and each needs every server. */
export class Client {
  readonly info: DatasetInfo;
  readonly #team: Team;
  readonly #manifest: Manifest;
  readonly #digests: Uint8Array;

  private constructor(team: Team, manifest: Manifest, digests: Uint8Array) {
    const { id, dataBytes, messageBytes, messages } = manifest;
    this.info = Object.freeze({ id, dataBytes, messageBytes, messages });
    this.#team = team;
    this.#manifest = manifest;
    this.#digests = digests;
  }

  /** Agrees on a dataset with 2 to 16 servers, and fetches its digests. */
  static async connect(servers: readonly Server[], options: ConnectOptions = {}): Promise<Client> {
    const { dataset, insecure, timeoutMs } = checkOptions(options);
    const team = new Team(connectors(toEndpoints(servers, insecure), timeoutMs), timeoutMs);
    try {
      return await team.run(async ({ replicas, descriptions }, signal) => {
        const manifest = chooseDataset(descriptions, dataset);
        return new Client(team, manifest, await replicas[0]!.digests(manifest, signal));
      });
    } catch (error) {
      team.close();
      throw error;
    }
  }

  /** `count` messages from `start`, less any padding past the data. Servers learn `count`. */
  async retrieve(start: number, count: number): Promise<Uint8Array> {
    const block = { start, count };
    const decoded = await this.#fetch(block);
    return trim(this.#manifest, block, decoded, start * this.info.messageBytes, decoded.length);
  }

  /** `length` bytes from `offset`, or fewer at the end. Servers learn roughly `length`. */
  async read(offset: number, length: number): Promise<Uint8Array> {
    const block = coveringBlock(this.#manifest, offset, length);
    return trim(this.#manifest, block, await this.#fetch(block), offset, length);
  }

  /** Drops the connections. Calls in progress, and later ones, fail with `UsageError`. */
  close(): void {
    this.#team.close();
  }

  #fetch(block: Block): Promise<Uint8Array> {
    checkBlock(this.#manifest, block);
    return this.#team.run(async ({ replicas, descriptions }, signal) => {
      chooseDataset(descriptions, this.#manifest.id);
      const retrieval = new Retrieval(this.#manifest, replicas.length, block);
      const requests = replicas.map((_, server) => retrieval.request(server));
      const requestBytes = toBinary(RetrieveRequestSchema, requests[0]!).length;
      const strict = descriptions.find(({ maxRequestBytes }) => maxRequestBytes < requestBytes);
      if (strict) {
        const problem = `takes requests of ${strict.maxRequestBytes} bytes, not ${requestBytes}`;
        throw new ServerError(strict.server, problem);
      }
      const answers = await Promise.all(
        replicas.map((replica, n) => replica.answer(requests[n]!, retrieval.answerBytes, signal)),
      );
      return retrieval.decode(answers, this.#digests);
    });
  }
}
