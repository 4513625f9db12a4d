import {
  create,
  type DescMessage,
  type DescMethod,
  fromBinary,
  type MessageShape,
  toBinary,
} from "@bufbuild/protobuf";
import { Client as Channel, type ServiceError, status } from "@grpc/grpc-js";
import { type Description, parseDescription } from "./agreement.js";
import type { Limit } from "./attempts.js";
import type { Endpoint } from "./endpoints.js";
import { BusyError, DatasetError, type PcbrError, ServerError } from "./errors.js";
import { ReplicaService, type RetrieveRequest, Table } from "./gen/pcbr/v1/pcbr_pb.js";
import { DIGEST_BYTES, type Manifest, sha256 } from "./manifest.js";
import { Pieces } from "./pieces.js";

const CHANNEL_OPTIONS = {
  // Each of these could show two queries of one retrieval to one party.
  "grpc.enable_retries": 0,
  "grpc.enable_http_proxy": 0,
  "grpc.service_config_disable_resolution": 1,
  "grpc.use_local_subchannel_pool": 1,
  // The default of 64 KiB would allow only that much in each round trip.
  "grpc-node.flow_control_window": 4 * 2 ** 20,
};

const { describe, getTable, retrieve } = ReplicaService.method;

/** The calls to one server. Nothing it sends gets past here without its form being checked. */
export class Replica {
  readonly #address: string;
  readonly #channel: Channel;

  constructor({ address, target, credentials, serverName }: Endpoint) {
    this.#address = address;
    this.#channel = new Channel(target, credentials, {
      ...CHANNEL_OPTIONS,
      ...(serverName && { "grpc.ssl_target_name_override": serverName }),
    });
  }

  async describe(limit: Limit): Promise<Description> {
    let description: Description | undefined;
    await this.#call(describe, create(describe.input), limit, (response) => {
      if (description) throw new ServerError(this.#address, "sent two descriptions");
      description = parseDescription(this.#address, response);
    });
    if (!description) throw new ServerError(this.#address, "sent no description");
    return description;
  }

  async digests(manifest: Manifest, limit: Limit): Promise<Uint8Array> {
    const datasetId = Buffer.from(manifest.id, "hex");
    const request = create(getTable.input, { datasetId, table: Table.DIGESTS });
    const pieces = new Pieces(this.#address, manifest.messages * DIGEST_BYTES);
    await this.#call(getTable, request, limit, ({ data }) => pieces.add(data));
    const digests = pieces.finish();
    if (sha256(digests).toString("hex") !== manifest.digestsSha256) {
      throw new ServerError(this.#address, "sent digests that do not match the manifest");
    }
    return digests;
  }

  async answer(request: RetrieveRequest, answerBytes: number, limit: Limit): Promise<Uint8Array> {
    const pieces = new Pieces(this.#address, answerBytes);
    await this.#call(retrieve, request, limit, (response) => pieces.addResponse(response));
    return pieces.finish();
  }

  close(): void {
    this.#channel.close();
  }

  /** On the wire a unary call is a stream of one response, so this serves for all three. */
  async #call<Input extends DescMessage, Output extends DescMessage>(
    method: Pick<DescMethod, "name"> & { input: Input; output: Output },
    request: MessageShape<Input>,
    { deadline, signal }: Limit,
    receive: (response: MessageShape<Output>) => void,
  ): Promise<void> {
    signal.throwIfAborted();
    const stream = this.#channel.makeServerStreamRequest(
      `/${ReplicaService.typeName}/${method.name}`,
      (message: MessageShape<Input>) => Buffer.from(toBinary(method.input, message)),
      (bytes) => fromBinary(method.output, bytes, { readUnknownFields: false }),
      request,
      { deadline },
    );
    await new Promise((resolve, reject) => {
      const stop = (error: unknown) => {
        reject(error);
        stream.removeAllListeners("data").cancel();
      };
      signal.addEventListener("abort", () => stop(signal.reason));
      stream.on("data", (response) => {
        try {
          receive(response);
        } catch (error) {
          stop(error);
        }
      });
      // gRPC reports a bad status before the stream ends, so the end means OK.
      stream.on("error", (error: ServiceError) => reject(this.#explain(error)));
      stream.on("end", resolve);
    });
  }

  #explain({ code, details }: ServiceError): PcbrError {
    if (code === status.NOT_FOUND) {
      return new DatasetError(`${this.#address} no longer serves the dataset: connect anew`);
    }
    const Kind = code === status.RESOURCE_EXHAUSTED ? BusyError : ServerError;
    return new Kind(this.#address, `${status[code] ?? code}: ${details}`);
  }
}
