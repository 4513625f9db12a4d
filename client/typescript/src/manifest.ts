import { DIGEST_BYTES, hex, sha256 } from "./bytes.js";
import { ServerError } from "./errors.js";

/** The two whole tables. */
export type TableName = "digests" | "index";

/** A dataset's sizes, and the hashes of its whole tables. `id` is the hash of the manifest. */
export interface Manifest {
  id: string;
  dataBytes: number;
  messageBytes: number;
  messages: number;
  tables: Record<TableName, { bytes: number; sha256: string }>;
}

/** Parses and checks a manifest. A fault is blamed on `server`, which sent it. */
export async function parseManifest(server: string, bytes: Uint8Array): Promise<Manifest> {
  const invalid = (problem: string) => new ServerError(server, `invalid manifest: ${problem}`);
  if (bytes.length > 4096) throw invalid("it is longer than 4096 bytes");
  let fields: Record<string, unknown>;
  try {
    const text = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes);
    fields = JSON.parse(text) ?? {};
  } catch {
    throw invalid("it is not JSON in UTF-8");
  }
  const integerField = (key: string, most: number) => {
    const value = fields[key];
    if (typeof value === "number" && Number.isInteger(value) && value >= 1 && value <= most) {
      return value;
    }
    throw invalid(`${key} must be an integer from 1 to ${most}`);
  };
  const digestField = (key: string) => {
    const value = fields[key];
    if (typeof value === "string" && /^[0-9a-f]{64}$/.test(value)) return value;
    throw invalid(`${key} must be 64 lower-case hexadecimal digits`);
  };
  if (fields.format !== 1) throw invalid("format must be 1");
  const messageBytes = integerField("message_bytes", 2 ** 26);
  const dataBytes = integerField("data_bytes", 2 ** 24 * messageBytes);
  const messages = Math.ceil(dataBytes / messageBytes);
  const tables = {
    digests: { bytes: messages * DIGEST_BYTES, sha256: digestField("digests_sha256") },
    index: { bytes: integerField("index_bytes", 2 ** 30), sha256: digestField("index_sha256") },
  };
  return { id: hex(await sha256(bytes)), dataBytes, messageBytes, messages, tables };
}
