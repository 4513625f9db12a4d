// Datasets too large to pack in a test: all zeros, except for the last message.
import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import { type TestContext, test } from "node:test";
import { fromBinary } from "@bufbuild/protobuf";
import { RetrieveRequestSchema, type Selection } from "../dist/gen/pcbr/v1/pcbr_pb.js";
import { link } from "./link.js";
import { encode, type Handlers, relay, reply, replyWithAnswer } from "./relay.js";
import { connect } from "./running.js";

const sha256 = (data: Uint8Array) => createHash("sha256").update(data).digest();

async function pretend(
  t: TestContext,
  servers: number,
  messages: number,
  last: Buffer,
  options = {},
) {
  const digests = Buffer.alloc(32 * messages, sha256(Buffer.alloc(last.length)));
  digests.set(sha256(last), digests.length - 32);
  const fields = {
    format: 1,
    data_bytes: messages * last.length,
    message_bytes: last.length,
    digests_sha256: sha256(digests).toString("hex"),
    index_bytes: 1,
    index_sha256: "0".repeat(64),
  };
  const datasets = [{ manifest: Buffer.from(JSON.stringify(fields)) }];
  const limits = { maxQueries: 1, maxRequestBytes: 2 ** 20 };
  const handlers: Handlers = {
    describe: (call) =>
      reply(call, [encode("describe", { datasets, limits, instanceId: randomBytes(16) })]),
    getTable: (call) => {
      for (let at = 0; at < digests.length; at += 2 ** 20) {
        call.write(encode("getTable", { data: digests.subarray(at, at + 2 ** 20) }));
      }
      call.end();
    },
    // Right for two servers only, where a digit is one bit.
    retrieve: (call) => {
      const [query] = fromBinary(RetrieveRequestSchema, call.request).queries;
      const { blockLength, digits } = query!.matrix.value as Selection;
      const answer = Buffer.alloc(blockLength * last.length);
      if ((digits.at(-1)! >> ((messages - 1) % 8)) & 1) {
        answer.set(last, ((messages - 1) % blockLength) * last.length);
      }
      replyWithAnswer(call, answer);
    },
  };
  const relays = await Promise.all(Array.from({ length: servers }, () => relay(t, null, handlers)));
  const paths = await Promise.all(relays.map(({ address }) => link(t, address)));
  const addresses = paths.map(({ address }) => address);
  return { client: await connect(t, addresses, options), queries: relays[0]!.queries, paths };
}

test("offsets beyond 4 GiB work", async (t) => {
  const last = randomBytes(1_000_003);
  const { client } = await pretend(t, 2, 9001, last);
  const offset = 9000 * last.length;
  assert.ok(offset > 2 ** 33);
  assert.deepEqual([...(await client.read(offset - 2, 6))], [0, 0, ...last.subarray(0, 4)]);
  assert.ok(last.equals(await client.retrieve(9000, 1)));
});

test("a block above the limit is refused before any query", async (t) => {
  const { client, queries } = await pretend(t, 2, 9001, randomBytes(2 ** 20));
  await assert.rejects(client.retrieve(0, 9001), { name: "UsageError", message: /256 MiB/ });
  await assert.rejects(client.read(0, 2 ** 28), { name: "UsageError", message: /256 MiB/ });
  assert.equal(queries.length, 0);
});

test("a request above a server's limit is not sent", async (t) => {
  const { client, queries } = await pretend(t, 16, 2 ** 21, randomBytes(1));
  const warn = t.mock.method(console, "warn", () => {}).mock;
  // Sixteen servers need four bits for each message. With eight, three bits are enough, and fit.
  assert.deepEqual([...(await client.retrieve(0, 1))], [0]);
  assert.match(warn.calls[0]!.arguments[0], /takes requests of 1048576 bytes/);
  assert.equal(queries.length, 0);
});

test("an upload on 1 Mbit/s may take longer than the timeout", async (t) => {
  const last = randomBytes(1);
  const { client, paths } = await pretend(t, 2, 2 ** 20, last, { timeoutMs: 1500 });
  for (const path of paths) path.bytesPerMs = 125 / 2;
  assert.ok(last.equals(await client.retrieve(2 ** 20 - 1, 1)));
});
