// Servers that a test controls, on loopback.
import type { TestContext } from "node:test";
import { promisify } from "node:util";
import { create, fromBinary, type MessageInitShape, toBinary } from "@bufbuild/protobuf";
import * as grpc from "@grpc/grpc-js";
import { ReplicaService } from "../dist/gen/pcbr/v1/pcbr_pb.js";

const methods = ReplicaService.method;
type Name = keyof typeof methods;
type Output<N extends Name> = (typeof methods)[N]["output"];
export type Call = grpc.ServerWritableStream<Buffer, Uint8Array>;
export type Handler = (call: Call, honest: Buffer[]) => void;
export type Handlers = Partial<Record<Name, Handler>>;

const same = (bytes: Uint8Array) => Buffer.from(bytes);

export function encode<N extends Name>(name: N, fields: MessageInitShape<Output<N>>): Uint8Array {
  const schema: Output<N> = methods[name].output;
  return toBinary(schema, create(schema, fields));
}

export function reply(call: Call, responses: Uint8Array[]): void {
  for (const response of responses) call.write(response);
  call.end();
}

export const refuse =
  (code: grpc.status, details = "") =>
  (call: Call) =>
    call.emit("error", { code, details });

export function answerOf(responses: Buffer[]): Buffer {
  const pieces = responses.flatMap((bytes) => fromBinary(methods.retrieve.output, bytes).answers);
  return Buffer.concat(pieces.map(({ data }) => data));
}

export function replyWithAnswer(call: Call, data: Uint8Array): void {
  reply(call, [encode("retrieve", { answers: [{ data }] })]);
}

/** Forwards each call to `upstream`, if any, and lets a handler decide what the client gets. */
export async function relay(t: TestContext, upstream: string | null, handlers: Handlers = {}) {
  const options = { "grpc.enable_http_proxy": 0 };
  const channel = upstream
    ? new grpc.Client(upstream, grpc.credentials.createInsecure(), options)
    : null;
  const server = new grpc.Server();
  const queries: Buffer[] = [];
  const calls: Name[] = [];
  for (const name of Object.keys(methods) as Name[]) {
    const path = `/${ReplicaService.typeName}/${methods[name].name}`;
    const handle = async (call: Call) => {
      calls.push(name);
      if (name === "retrieve") queries.push(call.request);
      try {
        const stream = channel?.makeServerStreamRequest(path, same, same, call.request);
        (handlers[name] ?? reply)(call, (await stream?.toArray()) ?? []);
      } catch (error) {
        call.emit("error", error);
      }
    };
    server.register(path, handle, same, same, "serverStream");
  }
  const bind = promisify(server.bindAsync.bind(server));
  const port = await bind("127.0.0.1:0", grpc.ServerCredentials.createInsecure());
  t.after(() => {
    server.forceShutdown();
    channel?.close();
  });
  const address = `127.0.0.1:${port}`;
  return { address, calls, queries, handlers, goAway: () => server.drain(address, 60_000) };
}
