export { Client, type DatasetInfo } from "./client.js";
export { DatasetError, PcbrError, ServerError, UsageError, VerificationError } from "./errors.js";
export type { ConnectOptions, Server, ServerOptions } from "./options.js";
