// Real Python servers, on loopback.
import assert from "node:assert/strict";
import { type ChildProcess, execFileSync, spawn, spawnSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { createInterface } from "node:readline";
import { after, type TestContext } from "node:test";
import { Client, type ConnectOptions, type Server } from "../dist/index.js";

const PCBR = process.env.PCBR ?? "../../.venv/bin/pcbr";
const env = Object.fromEntries(Object.entries(process.env).filter(([k]) => !k.startsWith("PCBR_")));
const children: ChildProcess[] = [];
export const scratch = mkdtempSync(join(tmpdir(), "pcbr-"));

function cleanUp() {
  for (const child of children) child.kill("SIGKILL");
  rmSync(scratch, { recursive: true, force: true });
}
after(cleanUp);
process.on("exit", cleanUp);
// The runner ends a file that overruns with this signal, which would skip the exit handler.
process.on("SIGTERM", () => process.exit(1));

export function pack(dataBytes: number, messageBytes: number) {
  const folder = mkdtempSync(join(scratch, "data-"));
  const [file, path] = [join(folder, "data.bin"), join(folder, "dataset")];
  const data = new Uint8Array(randomBytes(dataBytes));
  writeFileSync(file, data);
  const words = ["pack", file, "-o", path, "--message-size", `${messageBytes}`];
  const id = execFileSync(PCBR, words, { env, encoding: "utf8", stdio: "pipe" }).trim();
  return { id, path, data };
}

export function packFolder(files: Record<string, Uint8Array>, messageBytes: number) {
  const folder = mkdtempSync(join(scratch, "files-"));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, "in", name)), { recursive: true });
    writeFileSync(join(folder, "in", name), content);
  }
  const path = join(folder, "dataset");
  const words = ["pack", join(folder, "in"), "-o", path, "--message-size", `${messageBytes}`];
  const id = execFileSync(PCBR, words, { env, encoding: "utf8", stdio: "pipe" }).trim();
  const { stderr } = spawnSync(PCBR, ["verify", path], { env, encoding: "utf8" });
  return { id, longId: stderr.trim().split(" ").at(-1)!, path };
}

export async function serve(path: string, ...options: string[]): Promise<string> {
  const child = spawn(PCBR, ["serve", path, "--listen", "127.0.0.1:0", ...options], { env });
  children.push(child);
  let log = "";
  child.stderr.on("data", (text) => {
    log += text;
  });
  for await (const line of createInterface(child.stdout)) return line.replace("listening on ", "");
  assert.fail(`the server did not start: ${log}`);
}

export async function connect(t: TestContext, servers: Server[], options?: ConnectOptions) {
  const client = await Client.connect(servers, options);
  t.after(() => client.close());
  return client;
}
