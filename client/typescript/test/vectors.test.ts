import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { fromBinary, toBinary } from "@bufbuild/protobuf";
import { coveringBlock, trim } from "../dist/blocks.js";
import { Retrieval } from "../dist/compact.js";
import { RetrieveRequestSchema, RetrieveResponseSchema } from "../dist/gen/pcbr/v1/pcbr_pb.js";
import { ServerError, VerificationError } from "../dist/index.js";
import { parseManifest } from "../dist/manifest.js";
import { Pieces } from "../dist/pieces.js";

interface Case {
  name: string;
  scheme: string;
  start: number;
  count: number;
  randomness: number[][];
  servers: { request: string; responses: string[] }[];
  result: string;
}

const vectors = JSON.parse(readFileSync("../../proto/vectors.json", "utf8"));
const bytes = (text: string) => new Uint8Array(Buffer.from(text, "hex"));
const manifest = parseManifest("server", bytes(vectors.dataset.manifest));
const cases: Case[] = vectors.retrievals.filter(({ scheme }: Case) => scheme === "compact");

function begin(given: Case) {
  return new Retrieval(manifest, given.servers.length, given, new Uint8Array(given.randomness[0]!));
}

function finish(given: Case, streams: string[][]) {
  const retrieval = begin(given);
  const answers = streams.map((responses, server) => {
    const pieces = new Pieces(`server ${server}`, retrieval.answerBytes);
    for (const hex of responses) pieces.addResponse(fromBinary(RetrieveResponseSchema, bytes(hex)));
    return pieces.finish();
  });
  const decoded = retrieval.decode(answers, bytes(vectors.dataset.digests));
  return trim(manifest, given, decoded, given.start * manifest.messageBytes, decoded.length);
}

test("the dataset's id and shape", () => {
  const { id, dataBytes, messageBytes, messages } = manifest;
  assert.deepEqual([id, dataBytes, messageBytes, messages], [vectors.dataset.id, 23, 5, 5]);
  assert.ok(cases.length > 0);
});

for (const { offset, length, start, count, result } of vectors.ranges) {
  test(`range: ${length} from ${offset}`, () => {
    const block = coveringBlock(manifest, offset, length);
    assert.deepEqual(block, { start, count });
    const decoded = bytes(vectors.dataset.messages).slice(5 * start, 5 * (start + count));
    assert.deepEqual(trim(manifest, block, decoded, offset, length), bytes(result));
  });
}

for (const given of cases) {
  test(`retrieval: ${given.name}`, () => {
    const retrieval = begin(given);
    for (const [server, { request }] of given.servers.entries()) {
      assert.deepEqual(toBinary(RetrieveRequestSchema, retrieval.request(server)), bytes(request));
    }
    const streams = given.servers.map(({ responses }) => responses);
    assert.deepEqual(finish(given, streams), bytes(given.result));
  });
}

for (const bad of vectors.bad_manifests) {
  test(`bad manifest: ${bad.failure}`, () => {
    assert.throws(() => parseManifest("server", bytes(bad.manifest)), ServerError);
  });
}

test("bad manifests beyond the vectors", () => {
  const text = Buffer.from(vectors.dataset.manifest, "hex").toString();
  const edited = (fields: object) => JSON.stringify({ ...JSON.parse(text), ...fields });
  const texts = [text.padEnd(4097), "null", "{", edited({ note: "\xff" })];
  for (const bad of [...texts, edited({ data_bytes: 2.5 }), edited({ index_sha256: undefined })]) {
    assert.throws(() => parseManifest("server", Buffer.from(bad, "latin1")), ServerError);
  }
  assert.equal(parseManifest("server", Buffer.from(edited({ note: 1 }).padEnd(4096))).messages, 5);
});

for (const bad of vectors.bad_answers) {
  test(`bad answer: ${bad.failure}`, () => {
    const given = cases.find(({ name }) => name === bad.retrieval)!;
    const streams = given.servers.map(({ responses }) => responses).with(bad.server, bad.responses);
    const fault = { name: "ServerError", server: `server ${bad.server}` };
    assert.throws(
      () => finish(given, streams),
      bad.error === "protocol" ? fault : VerificationError,
    );
  });
}
