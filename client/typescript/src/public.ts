// What both entry points export.
export { Client, type DatasetInfo } from "./client.js";
export {
  DatasetError,
  NoSuchFileError,
  PcbrError,
  ServerError,
  UsageError,
  VerificationError,
} from "./errors.js";
export type { FileInfo } from "./files/listing.js";
export type { WindowSetting } from "./files/window-plan.js";
export type { Windows } from "./files/windows.js";
export type { ConnectOptions, ReadOptions, Server, ServerOptions } from "./options.js";
export type { Traffic } from "./retrieval/traffic.js";
