import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { ServerError } from "../dist/index.js";
import { parseManifest } from "../dist/manifest.js";
import { checks } from "./vectors.js";

const vectors = JSON.parse(readFileSync("../../proto/vectors.json", "utf8"));

for (const [name, check] of await checks(vectors)) {
  test(name, async () => {
    await check();
  });
}

test("bad manifests beyond the vectors", async () => {
  const text = Buffer.from(vectors.dataset.manifest, "hex").toString();
  const edited = (fields: object) => JSON.stringify({ ...JSON.parse(text), ...fields });
  const texts = [text.padEnd(4097), "null", "{", edited({ note: "\xff" })];
  for (const bad of [...texts, edited({ data_bytes: 2.5 }), edited({ index_sha256: undefined })]) {
    await assert.rejects(parseManifest("server", Buffer.from(bad, "latin1")), ServerError);
  }
  const padded = await parseManifest("server", Buffer.from(edited({ note: 1 }).padEnd(4096)));
  assert.equal(padded.messages, 5);
});
