import {
  create,
  type DescMessage,
  type DescMethod,
  fromBinary,
  type MessageShape,
  toBinary,
} from "@bufbuild/protobuf";
import { hex, sha256, unhex } from "../bytes.js";
import { ServerError } from "../errors.js";
import {
  type DescribeResponse,
  ReplicaService,
  type RetrieveRequest,
  Table,
} from "../gen/pcbr/v1/pcbr_pb.js";
import type { Manifest, TableName } from "../manifest.js";
import { untilAborted } from "./attempts.js";
import { parseReport, type ServerReport } from "./comparison.js";
import { Pieces } from "./pieces.js";
import type { Connection } from "./transport.js";

const { describe, getTable, retrieve } = ReplicaService.method;

/** One running server, with its connection. The form of all that it sends is checked here. */
export class Replica {
  readonly #address: string;
  readonly #connection: Connection;

  constructor(connection: Connection) {
    this.#address = connection.address;
    this.#connection = connection;
  }

  /** Asks the server to describe itself, and fails if that takes longer than `limitMs`. */
  async describe(signal: AbortSignal, limitMs?: number): Promise<ServerReport> {
    const describing = this.#describe(signal);
    if (limitMs === undefined) return describing;
    const late = new AbortController();
    const tooSlow = new ServerError(this.#address, "DEADLINE_EXCEEDED: sent no description");
    const timer = setTimeout(() => late.abort(tooSlow), limitMs);
    return untilAborted(describing, late.signal).finally(() => clearTimeout(timer));
  }

  async #describe(signal: AbortSignal): Promise<ServerReport> {
    let description: DescribeResponse | undefined;
    await this.#call(describe, create(describe.input), signal, (response) => {
      if (description) throw new ServerError(this.#address, "sent two descriptions");
      description = response;
    });
    if (!description) throw new ServerError(this.#address, "sent no description");
    return parseReport(this.#address, description);
  }

  /** Downloads the digests or the index, and checks it against the manifest. */
  async table(manifest: Manifest, name: TableName, signal: AbortSignal): Promise<Uint8Array> {
    const table = name === "digests" ? Table.DIGESTS : Table.INDEX;
    const request = create(getTable.input, { datasetId: unhex(manifest.id), table });
    const pieces = new Pieces(this.#address, [manifest.tables[name].bytes]);
    await this.#call(getTable, request, signal, ({ data }) => pieces.add(data));
    const content = pieces.finish()[0]!;
    if (hex(await sha256(content)) === manifest.tables[name].sha256) return content;
    const what = name === "digests" ? "digests that do" : "an index that does";
    throw new ServerError(this.#address, `sent ${what} not match the manifest`);
  }

  /** Sends queries, and returns their answers, which must have exactly these sizes. */
  async answer(
    request: RetrieveRequest,
    sizes: readonly number[],
    signal: AbortSignal,
  ): Promise<Uint8Array[]> {
    const pieces = new Pieces(this.#address, sizes);
    await this.#call(retrieve, request, signal, (response) => pieces.addResponse(response));
    return pieces.finish();
  }

  /** Makes a call of any method. On the wire a unary call is a stream of one response. */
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
