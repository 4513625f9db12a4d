import assert from "node:assert/strict";
import { test } from "node:test";
import { DatasetError, UsageError } from "../dist/index.js";
import { connect, pack, serve } from "./running.js";

const MESSAGE = 100_001;
const { id, path, data } = pack(97 * MESSAGE - 400, MESSAGE);
const [a, b, c, twin] = await Promise.all([
  serve(path),
  serve(path),
  serve(path, "--operator", "acme"),
  serve(path, "--operator", "acme"),
]);

for (const servers of [
  [a, b],
  [a, b, c],
]) {
  test(`${servers.length} replicas return the right bytes`, async (t) => {
    const client = await connect(t, servers, { dataset: id.toUpperCase() });
    const info = { id, dataBytes: data.length, messageBytes: MESSAGE, messages: 97 };
    assert.deepEqual(client.info, info);
    for (const start of [0, 41, 94]) {
      const expected = data.slice(start * MESSAGE, (start + 3) * MESSAGE);
      assert.deepEqual(await client.retrieve(start, 3), expected);
    }
    const reads = [0, MESSAGE - 1, data.length - 5, 2 ** 40].flatMap((offset) =>
      [0, 2, 250_000].map(async (length) => {
        assert.deepEqual(await client.read(offset, length), data.slice(offset, offset + length));
      }),
    );
    await Promise.all(reads);
  });

  test(`${servers.length} replicas send answers larger than 4 MiB`, async (t) => {
    assert.ok(data.length / (servers.length - 1) > 4 * 2 ** 20);
    const client = await connect(t, servers);
    assert.equal(Buffer.compare(await client.retrieve(0, 97), data), 0);
  });
}

test("one server under two addresses is refused", async (t) => {
  await assert.rejects(connect(t, [a, b, a.replace("127.0.0.1", "localhost")]), {
    name: "UsageError",
    message: /the same server/,
  });
});

test("two servers of one operator are refused", async (t) => {
  await assert.rejects(connect(t, [c, a, twin]), { name: "UsageError", message: /"acme"/ });
});

test("a pinned dataset that is not served is refused", async (t) => {
  await assert.rejects(connect(t, [a, b], { dataset: "0".repeat(64) }), DatasetError);
});

test("bad blocks and ranges are refused", async (t) => {
  const client = await connect(t, [a, b]);
  for (const bad of [-1, 0.5, Number.NaN, 2 ** 53, "1" as unknown as number]) {
    await assert.rejects(client.retrieve(bad, 1), UsageError);
    await assert.rejects(client.retrieve(1, bad), UsageError);
    await assert.rejects(client.read(bad, 1), UsageError);
    await assert.rejects(client.read(1, bad), UsageError);
  }
  await assert.rejects(client.retrieve(1, 0), UsageError);
  await assert.rejects(client.retrieve(96, 2), UsageError);
});
