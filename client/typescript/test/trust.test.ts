// A trust setting takes effect or is refused, and a pin that fails says what the servers hold.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { fromBinary } from "@bufbuild/protobuf";
import * as grpc from "@grpc/grpc-js";
import { DescribeResponseSchema } from "../dist/gen/pcbr/v1/pcbr_pb.js";
import { privateUrls } from "../dist/web/page.js";
import { encode, refuse, relay, reply } from "./relay.js";
import { connect, pack, serve } from "./running.js";
import { startWorker } from "./worker.js";

const [current, other] = [pack(100, 16), pack(100, 16)];
const servers = await Promise.all([serve(current.path), serve(current.path)]);
const [a, b] = servers;

test("an empty certificate or key is refused", async (t) => {
  for (const key of ["ca", "pin", "cert", "key"]) {
    for (const empty of ["", new Uint8Array(), null]) {
      const identity = key === "cert" || key === "key" ? { cert: "PEM", key: "PEM" } : {};
      const attempt = connect(t, [{ address: a, ...identity, [key]: empty }, b]);
      await assert.rejects(attempt, new RegExp(`^UsageError: .* ${key} is empty`));
    }
  }
});

test("options that would not take effect are refused, by the client and the worker", async (t) => {
  const pin = { dataset: other.id };
  for (const [options, problem] of [
    [{ dataset: "" }, /dataset must be/],
    [{ dataset: null }, /dataset must be/],
    [{ datasetId: other.id }, /unknown key "datasetId"/],
    [Object.create({ datasetId: other.id }), /unknown key "datasetId"/],
    [Object.create(pin), /does not serve/],
    [other.id, /must be an object/],
    [Promise.resolve(pin), /must be an object/],
    [new Map(Object.entries(pin)), /must be an object/],
    [new URLSearchParams(pin), /must be an object/],
  ]) {
    await assert.rejects(connect(t, servers, options), problem);
    const response = await startWorker(t, servers, options)("data.bin");
    assert.equal(response.status, 502);
    assert.match(await response.text(), problem);
  }
});

test("a size class is shown only when it is asked for with true", async (t) => {
  const client = await connect(t, servers);
  await assert.rejects(client.readFile("data.bin", { sizeClass: "false" as never }), /sizeClass/);
});

test("a page cannot pass options that the worker would never see", async () => {
  await assert.rejects(privateUrls("worker.js", { dataset: other.id } as never), /no options/);
});

test("a page does not settle for an earlier worker when the script cannot be renewed", async (t) => {
  const scope = "http://127.0.0.1/";
  const update = () => Promise.reject(new Error("the new script failed"));
  const register = async () => ({ scope, active: { state: "activated" }, update });
  const page = { navigator: { serviceWorker: { register } }, location: { href: scope } };
  for (const [name, value] of Object.entries(page)) {
    Object.defineProperty(globalThis, name, { value, configurable: true });
    t.after(() => Reflect.deleteProperty(globalThis, name));
  }
  await assert.rejects(privateUrls("worker.js"), /the new script failed/);
});

test("a pin that fails says what the servers hold", async (t) => {
  const held = current.id.slice(0, 12);
  await assert.rejects(connect(t, servers, { dataset: other.id }), {
    name: "DatasetError",
    message: `${a} does not serve the dataset ${other.id} (${a} has ${held}, ${b} has ${held})`,
  });
  const wrongLongId = `${current.id}-${other.id}`;
  await assert.rejects(
    connect(t, servers, { dataset: wrongLongId }),
    new RegExp(`they hold ${current.id}-[0-9a-f]{64}$`),
  );
});

test("so does a read after a server has moved on", async (t) => {
  const spy = await relay(t, a);
  const client = await connect(t, [spy.address, b], { dataset: current.id });
  const manifest = readFileSync(join(other.path, "manifest.json"));
  spy.handlers.retrieve = refuse(grpc.status.NOT_FOUND);
  spy.handlers.describe = (call, [honest]) => {
    const description = fromBinary(DescribeResponseSchema, honest!);
    description.datasets[0]!.manifest = manifest;
    reply(call, [encode("describe", description)]);
  };
  await assert.rejects(
    client.read(0, 1),
    new RegExp(`^DatasetError: .*${spy.address} has ${other.id.slice(0, 12)},`),
  );
});
