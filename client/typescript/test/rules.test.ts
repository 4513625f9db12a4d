// The rules that need no socket.
import assert from "node:assert/strict";
import { test } from "node:test";
import { create } from "@bufbuild/protobuf";
import { DescribeResponseSchema } from "../dist/gen/pcbr/v1/pcbr_pb.js";
import { type ConnectOptions, DatasetError, type Server, UsageError } from "../dist/index.js";
import type { Manifest } from "../dist/manifest.js";
import { chooseDataset, parseReport, type ServerReport } from "../dist/network/comparison.js";
import { Frames, frame } from "../dist/network/grpc.js";
import { toEndpoints } from "../dist/node/endpoints.js";
import { checkOptions } from "../dist/options.js";
import { checkBlock, coveringBlock, trim } from "../dist/schemes/blocks.js";
import { drawDigits } from "../dist/schemes/digits.js";

const endpoint = (server: unknown, insecure = false) =>
  toEndpoints([server as Server, "127.0.0.1:2"], insecure)[0]!;
const usesTls = (server: Server, insecure = false) => endpoint(server, insecure).tls !== undefined;

test("over every value of a random byte, all digits are equally likely", () => {
  for (let base = 2; base <= 16; base++) {
    const counts = new Array(base).fill(0);
    for (let value = 0; value < 256; value++) {
      let draws = 0;
      const [digit] = drawDigits(1, base, (bytes) => bytes.fill(draws++ ? 0 : value));
      if (draws === 1) counts[digit!]++;
    }
    assert.deepEqual(counts, new Array(base).fill(Math.floor(256 / base)));
  }
});

test("each digit has a byte of its own, and a rejected byte is drawn again", () => {
  const source = [255, 4, 255, 5, 255, 6, 7];
  const digits = drawDigits(4, 3, (bytes) => bytes.set(source.splice(0, bytes.length)));
  assert.deepEqual([...digits], [1, 2, 0, 1]);
});

test("frames may be split anywhere", () => {
  const messages = [Uint8Array.of(1, 2, 3), new Uint8Array(), Uint8Array.of(4), new Uint8Array()];
  const bytes = Buffer.concat(messages.map(frame));
  for (let at = 0; at <= bytes.length; at++) {
    const frames = new Frames("a");
    const found = [bytes.subarray(0, at), bytes.subarray(at)].flatMap((part) =>
      Array.from(frames.add(part), (message) => message.slice()),
    );
    assert.deepEqual(found, messages);
    frames.finish();
  }
});

test("plaintext is the default on loopback only", () => {
  for (const host of ["localhost", "LOCALHOST", "127.0.0.1", "127.9.9.9", "[::1]"]) {
    assert.equal(usesTls(`${host}:1`), false);
    assert.equal(usesTls({ address: `${host}:1`, tls: true }), true);
  }
  for (const host of ["a.invalid", "127.0.0.1.invalid", "localhost.invalid", "192.0.2.1", "[::]"]) {
    const address = `${host}:1`;
    assert.equal(usesTls(address), true);
    assert.throws(() => endpoint({ address, tls: false }), /needs the option insecure/);
    assert.equal(usesTls(address, true), false);
    assert.equal(usesTls({ address, name: "b.invalid" }, true), true);
  }
});

test("bad servers are refused", () => {
  const address = "localhost:1";
  const addresses = ["", "a", "a:0", "a:70000", "::1:1", "[a]:1", "unix:/a:1", "127.0.0.1:02"];
  const objects = [{ pins: "" }, { tls: 0 }, { ca: "" }, { pin: "a.pem" }, { name: "" }];
  const more = [...objects, { tls: false, name: "a" }].map((keys) => ({ address, ...keys }));
  for (const server of [null, {}, ...addresses, ...more]) {
    assert.throws(() => endpoint(server), UsageError, JSON.stringify(server));
  }
  assert.throws(() => endpoint({ address, ca: "", pin: "" }), /not both/);
  assert.throws(() => endpoint({ address, cert: "" }), /together/);
  const many = (length: number) => Array.from({ length }, (_, n) => `localhost:${n + 1}`);
  assert.equal(toEndpoints(many(16), false).length, 16);
  for (const count of [1, 17]) assert.throws(() => toEndpoints(many(count), false), UsageError);
});

test("bad options are refused", () => {
  const timeouts = [0, Number.NaN, 2 ** 31, "5"].map((timeoutMs) => ({ timeoutMs }));
  for (const options of [null, { seed: 1 }, { dataset: "ab" }, { insecure: "no" }, ...timeouts]) {
    assert.throws(() => checkOptions(options as ConnectOptions), UsageError);
  }
});

test("a block may be 256 MiB and no more", () => {
  const manifest = { messages: 1000, messageBytes: 2 ** 20 } as Manifest;
  checkBlock(manifest, { start: 0, count: 256 });
  assert.throws(() => checkBlock(manifest, { start: 0, count: 257 }), /256 MiB/);
});

test("trimming copies as much wherever the range lies", (t) => {
  const manifest = { messages: 10, messageBytes: 100, dataBytes: 950 } as Manifest;
  const copied = (block: { start: number; count: number }, offset: number, length: number) => {
    const decoded = new Uint8Array(100 * block.count);
    const slice = t.mock.method(decoded, "slice");
    trim(manifest, block, decoded, offset, length);
    return slice.mock.calls.reduce((sum, { result }) => sum + result!.length, 0);
  };
  for (const start of [0, 1, 7]) assert.equal(copied({ start, count: 3 }, 100 * start, 300), 300);
  for (const offset of [0, 99, 800, 950, 2 ** 40]) {
    assert.equal(copied(coveringBlock(manifest, offset, 250), offset, 250), 250);
    assert.equal(copied(coveringBlock(manifest, offset, 5000), offset, 5000), 1000);
  }
});

test("the dataset is the pinned one, or the newest in common", () => {
  const listing = (...lists: string[]) =>
    lists.map(
      (ids) => ({ server: ids, manifests: [...ids].map((id) => ({ id })) }) as ServerReport,
    );
  assert.equal(chooseDataset(listing("xab", "bca")).id, "b");
  assert.equal(chooseDataset(listing("ab", "ba")).id, "a");
  assert.equal(chooseDataset(listing("ab", "ab"), "b").id, "b");
  assert.throws(() => chooseDataset(listing("a", "b")), DatasetError);
  assert.throws(() => chooseDataset(listing("ab", "ac"), "b"), /^DatasetError: ac does not/);
});

test("bad descriptions are refused", async () => {
  const limits = { maxQueries: 1, maxRequestBytes: 2 ** 20 };
  const base = { datasets: [{}], instanceId: new Uint8Array(1), limits };
  for (const [change, message] of [
    [{ datasets: [] }, /0 datasets/],
    [{ datasets: new Array(65).fill({}) }, /65 datasets/],
    [{ instanceId: new Uint8Array() }, /instance id/],
    [{ limits: undefined }, /limits/],
    [{ limits: { ...limits, maxQueries: 0 } }, /limits/],
    [{ limits: { ...limits, maxRequestBytes: 2 ** 20 - 1 } }, /limits/],
    [{}, /invalid manifest/],
  ] as [object, RegExp][]) {
    const response = create(DescribeResponseSchema, { ...base, ...change });
    await assert.rejects(parseReport("a", response), { server: "a", message });
  }
});
