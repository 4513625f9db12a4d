import assert from "node:assert/strict";
import { test } from "node:test";
import { UsageError } from "../dist/index.js";
import { Versions } from "../dist/web/versions.js";

test("a malformed pin gives the client's error, and not a version that is gone", async () => {
  const connect = () => Promise.reject(new UsageError("dataset must be an id"));
  const noHistory = { update: async () => undefined };
  const versions = new Versions(connect, noHistory as never, "THE LONG ID");
  await assert.rejects(versions.of(await versions.newTicket()), UsageError);
});
