import assert from "node:assert/strict";
import { constants, createServer } from "node:http2";
import { createServer as createListener } from "node:net";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { fromBinary } from "@bufbuild/protobuf";
import { status } from "@grpc/grpc-js";
import {
  DescribeResponseSchema,
  RetrieveRequestSchema,
  type Selection,
} from "../dist/gen/pcbr/v1/pcbr_pb.js";
import { DatasetError, UsageError, VerificationError } from "../dist/index.js";
import { listen } from "./link.js";
import type { Call, Handler } from "./relay.js";
import { answerOf, encode, refuse, relay, reply, replyWithAnswer } from "./relay.js";
import { connect, pack, serve } from "./running.js";

const { path, data } = pack(200 * 101, 101);
const [a, b, c] = await Promise.all([serve(path), serve(path), serve(path)]);

const endless = (response: (index: number) => Uint8Array) => async (call: Call) => {
  for (let index = 0; !call.cancelled; index++) {
    await new Promise((resolve) => call.write(response(index), resolve));
  }
};

test("every digit of every query comes from a new byte of the system's randomness", async (t) => {
  const spy = await relay(t, a);
  const client = await connect(t, [spy.address, b]);
  const source = t.mock.method(crypto, "getRandomValues").mock;
  for (let read = 0; read < 2; read++) await client.retrieve(7, 3);
  const drawn = source.calls.flatMap(({ result }) => [...(result as Uint8Array)]);
  const sent = spy.queries.flatMap((request) => {
    const [query] = fromBinary(RetrieveRequestSchema, request).queries;
    const { digits } = query!.matrix.value as Selection;
    return Array.from({ length: 200 }, (_, n) => (digits[n >> 3]! >> (n % 8)) & 1);
  });
  assert.deepEqual(
    sent,
    drawn.map((byte) => byte % 2),
  );
});

test("a bad row costs the same work and gives the same error for every start", async (t) => {
  const liar = await relay(t, a, {
    retrieve: (call, honest) =>
      replyWithAnswer(
        call,
        answerOf(honest).map((byte, at) => (at ? byte : ~byte)),
      ),
  });
  const client = await connect(t, [liar.address, b]);
  const hashes = t.mock.method(crypto.subtle, "digest").mock;
  const outcomes = new Set<string>();
  // Each read but the first also hashes the manifests, to compare the servers again.
  await assert.rejects(client.retrieve(0, 3), VerificationError);
  for (const start of [0, 1, 2, 197]) {
    hashes.resetCalls();
    const error = await client.retrieve(start, 3).catch((error) => error);
    assert.ok(error instanceof VerificationError);
    outcomes.add(`${hashes.callCount()} ${error.message}`);
  }
  assert.equal(outcomes.size, 1);
});

test("a flipped bit anywhere is caught, even in padding or outside the range", async (t) => {
  const liar = await relay(t, a);
  const other = await relay(t, c);
  const client = await connect(t, [b, liar.address, other.address]);
  // The client must not get by without the liar.
  other.handlers.retrieve = (call, honest) => {
    const isOneOfTwo = answerOf(honest).length > 2 * 51;
    if (isOneOfTwo) refuse(status.INTERNAL)(call);
    else reply(call, honest);
  };
  for (let byte = 0; byte < 2 * 51; byte++) {
    liar.handlers.retrieve = (call, honest) => {
      const answer = answerOf(honest);
      answer[byte]! ^= 1;
      replyWithAnswer(call, answer);
    };
    await assert.rejects(client.read(500, 2), VerificationError);
  }
});

const piece = (n: number) => ({ offset: BigInt(n), data: new Uint8Array(1) });
const badAnswers: [string, Handler, RegExp][] = [
  ["short", (call, honest) => replyWithAnswer(call, answerOf(honest).subarray(1)), /only 100 of/],
  ["long", (call) => replyWithAnswer(call, new Uint8Array(102)), /more than the 101/],
  ["endless", endless((n) => encode("retrieve", { answers: [piece(n)] })), /more than the 101/],
  ["endless and empty", endless(() => new Uint8Array()), /no piece/],
  ["not protobuf", (call) => reply(call, [Uint8Array.of(10, 99)]), /INTERNAL/],
  ["stalled", () => {}, /DEADLINE_EXCEEDED/],
  ["whole, with no status", (call, honest) => call.write(honest[0]!), /DEADLINE_EXCEEDED/],
  [
    "whole, with a bad status",
    (call, honest) => call.write(honest[0]!, () => refuse(status.DATA_LOSS)(call)),
    /DATA_LOSS/,
  ],
  ["above 4 MiB", (call) => reply(call, [new Uint8Array(2 ** 22 + 1)]), /larger than 4 MiB/],
  ["a back end's failure", refuse(status.UNAVAILABLE, "the back end failed"), /back end failed$/],
  ["unprintable", refuse(status.INTERNAL, "\x1b[2J\n\u202e".repeat(99)), /INTERNAL[ -~]{9,300}$/],
];

for (const [name, retrieve, message] of badAnswers) {
  test(`an answer that is ${name} is the server's fault`, async (t) => {
    const liar = await relay(t, a, { retrieve });
    const client = await connect(t, [b, liar.address], { timeoutMs: 3000 });
    const fault = { name: "ServerError", server: liar.address, message };
    await assert.rejects(client.retrieve(7, 1), fault);
    assert.equal(liar.queries.length, 1);
  });
}

const zeros = (size: number) => encode("getTable", { data: new Uint8Array(size) });
for (const [name, handlers, message] of [
  ["wrong digests", { getTable: (call: Call) => reply(call, [zeros(6400)]) }, /do not match/],
  ["endless digests", { getTable: endless(() => zeros(1000)) }, /more than the 6400/],
  ["empty pieces of digests", { getTable: endless(() => zeros(0)) }, /empty piece/],
  ["no description", { describe: (call: Call) => reply(call, []) }, /no description/],
  [
    "two descriptions",
    { describe: (call: Call, honest: Buffer[]) => reply(call, [...honest, ...honest]) },
    /two descriptions/,
  ],
] as const) {
  test(`sending ${name} is the server's fault`, async (t) => {
    const { address } = await relay(t, a, handlers);
    await assert.rejects(connect(t, [address, b]), { server: address, message });
  });
}

test("a busy server is asked again, with new randomness for all", async (t) => {
  const other = await relay(t, b);
  let refusals = 2;
  const busy = await relay(t, a, {
    retrieve: (call, honest) =>
      refusals-- > 0 ? refuse(status.RESOURCE_EXHAUSTED)(call) : reply(call, honest),
  });
  const client = await connect(t, [busy.address, other.address]);
  assert.deepEqual(await client.retrieve(7, 1), data.slice(707, 808));
  assert.equal(busy.queries.length, 3);
  const queries = [...busy.queries, ...other.queries].map((query) => query.toString("hex"));
  assert.equal(new Set(queries).size, queries.length);
});

test("a server that stays busy is asked a few times, and then blamed", async (t) => {
  const busy = await relay(t, a, { retrieve: refuse(status.RESOURCE_EXHAUSTED) });
  const client = await connect(t, [busy.address, b], { timeoutMs: 3000 });
  await assert.rejects(client.retrieve(7, 1), { name: "ServerError", server: busy.address });
  assert.ok(busy.queries.length <= 6);
});

test("reads of one length look alike, even when empty or repeated", async (t) => {
  const spy = await relay(t, a);
  const client = await connect(t, [spy.address, b]);
  for (const offset of [0, 0, 100, data.length - 1, 10 ** 9]) await client.read(offset, 150);
  assert.deepEqual(spy.calls, ["describe", "getTable", ...new Array(5).fill("retrieve")]);
  assert.equal(new Set(spy.queries.map((query) => query.toString("hex"))).size, 5);
  assert.equal(new Set(spy.queries.map((query) => query.subarray(0, -25).toString("hex"))).size, 1);
});

test("servers that become one on their old connections get no query after a failure", async (t) => {
  const [one, other] = [await relay(t, a), await relay(t, b)];
  const client = await connect(t, [one.address, other.address]);
  one.handlers.describe = other.handlers.describe = (call, honest) => {
    const description = fromBinary(DescribeResponseSchema, honest[0]!);
    reply(call, [encode("describe", { ...description, instanceId: Uint8Array.of(1) })]);
  };
  one.handlers.retrieve = refuse(status.RESOURCE_EXHAUSTED);
  await assert.rejects(client.retrieve(7, 1), /the same server/);
  await assert.rejects(client.retrieve(7, 1), /the same server/);
  assert.equal(one.queries.length, 1);
});

test("a dataset that is withdrawn is a DatasetError", async (t) => {
  const { address } = await relay(t, a, { retrieve: refuse(status.NOT_FOUND) });
  await assert.rejects((await connect(t, [address, b])).retrieve(7, 1), DatasetError);
});

test("closing cancels calls in progress, and refuses later ones", async (t) => {
  const stalled = await relay(t, a);
  const client = await connect(t, [stalled.address, b], { timeoutMs: 10 ** 7 });
  const cancelled = new Promise((resolve) => {
    stalled.handlers.retrieve = (call) => {
      call.on("cancelled", resolve);
      client.close();
    };
  });
  await assert.rejects(client.retrieve(7, 1), UsageError);
  await cancelled;
  await assert.rejects(client.retrieve(7, 1), UsageError);
});

test("gRPC does not resend a refused call", async (t) => {
  let streams = 0;
  const server = createServer().on("stream", (stream) => {
    streams++;
    stream.on("error", () => {}).close(constants.NGHTTP2_REFUSED_STREAM);
  });
  const address = await listen(t, server);
  await assert.rejects(connect(t, [address, b]), { server: address });
  assert.equal(streams, 1);
});

for (const [code, message] of [
  [413, /HTTP 413: a proxy refused the request's size/],
  [502, /HTTP 502: a proxy got no answer/],
  [200, /HTTP 200: this is not a pcbr server/],
] as const) {
  test(`a web page with status ${code} is explained, without a word of TLS`, async (t) => {
    const server = createServer((_, response) => {
      response.writeHead(code, { "content-type": "text/html" }).end("<html>Sorry</html>");
    });
    const address = await listen(t, server);
    await assert.rejects(connect(t, [address, b]), (error: Error) => {
      assert.match(error.message, message);
      return !/TLS|certificate/i.test(error.message);
    });
  });
}

for (const [name, body, message] of [
  ["compressed", [1, 0, 0, 0, 0], /compressed/],
  ["cut in its header", [0, 0], /middle of a response/],
  ["cut after its header", [0, 0, 0, 0, 9], /middle of a response/],
] as const) {
  test(`a frame that is ${name} is the server's fault`, async (t) => {
    const server = createServer((_, response) => {
      response.addTrailers({ "grpc-status": "0" });
      response.writeHead(200, { "content-type": "application/grpc" }).end(Buffer.from(body));
    });
    const address = await listen(t, server);
    await assert.rejects(connect(t, [address, b]), { server: address, message });
  });
}

test("an answer that trickles is a timeout", async (t) => {
  const { address } = await relay(t, a, {
    retrieve: async (call) => {
      for (let n = 0; !call.cancelled; n++) {
        call.write(encode("retrieve", { answers: [piece(n)] }));
        await sleep(50);
      }
    },
  });
  const client = await connect(t, [address, b], { timeoutMs: 1000 });
  await assert.rejects(client.retrieve(7, 1), { server: address, message: /DEADLINE_EXCEEDED/ });
});

test("a proxy in the environment is not used", async (t) => {
  const proxy = await listen(
    t,
    createListener((socket) => socket.destroy()),
  );
  const saved = process.env;
  t.after(() => {
    process.env = saved;
  });
  const url = `http://${proxy}`;
  process.env = { grpc_proxy: url, https_proxy: url, http_proxy: url };
  assert.deepEqual(await (await connect(t, [a, b])).read(0, 9), data.slice(0, 9));
});
