import {
  create,
  type DescMessage,
  type DescMethod,
  fromBinary,
  type MessageShape,
  toBinary,
} from "@bufbuild/protobuf";
import { type Description, parseDescription } from "./agreement.js";
import type { Connection } from "./connection.js";
import { ServerError } from "./errors.js";
import { ReplicaService, type RetrieveRequest, Table } from "./gen/pcbr/v1/pcbr_pb.js";
import { DIGEST_BYTES, type Manifest, sha256 } from "./manifest.js";
import { Pieces } from "./pieces.js";

const { describe, getTable, retrieve } = ReplicaService.method;

/** The calls on one connection. Nothing a server sends gets past here with its form unchecked. */
export class Replica {
  readonly #address: string;
  readonly #connection: Connection;

  constructor(connection: Connection) {
    this.#address = connection.address;
    this.#connection = connection;
  }

  async describe(signal: AbortSignal): Promise<Description> {
    let description: Description | undefined;
    await this.#call(describe, create(describe.input), signal, (response) => {
      if (description) throw new ServerError(this.#address, "sent two descriptions");
      description = parseDescription(this.#address, response);
    });
    if (!description) throw new ServerError(this.#address, "sent no description");
    return description;
  }

  async digests(manifest: Manifest, signal: AbortSignal): Promise<Uint8Array> {
    const datasetId = Buffer.from(manifest.id, "hex");
    const request = create(getTable.input, { datasetId, table: Table.DIGESTS });
    const pieces = new Pieces(this.#address, manifest.messages * DIGEST_BYTES);
    await this.#call(getTable, request, signal, ({ data }) => pieces.add(data));
    const digests = pieces.finish();
    if (sha256(digests).toString("hex") !== manifest.digestsSha256) {
      throw new ServerError(this.#address, "sent digests that do not match the manifest");
    }
    return digests;
  }

  async answer(
    request: RetrieveRequest,
    answerBytes: number,
    signal: AbortSignal,
  ): Promise<Uint8Array> {
    const pieces = new Pieces(this.#address, answerBytes);
    await this.#call(retrieve, request, signal, (response) => pieces.addResponse(response));
    return pieces.finish();
  }

  /** On the wire a unary call is a stream of one response, so this serves for all three. */
  #call<Input extends DescMessage, Output extends DescMessage>(
    method: Pick<DescMethod, "name"> & { input: Input; output: Output },
    request: MessageShape<Input>,
    signal: AbortSignal,
    receive: (response: MessageShape<Output>) => void,
  ): Promise<void> {
    const path = `/${ReplicaService.typeName}/${method.name}`;
    return this.#connection.call(path, toBinary(method.input, request), signal, (bytes) =>
      receive(this.#parse(method.output, bytes)),
    );
  }

  #parse<Schema extends DescMessage>(schema: Schema, bytes: Uint8Array): MessageShape<Schema> {
    try {
      return fromBinary(schema, bytes, { readUnknownFields: false });
    } catch {
      throw new ServerError(this.#address, `INTERNAL: sent a malformed ${schema.name}`);
    }
  }
}
