// The entry point for web pages and workers.
import { transport } from "./network/transport.js";
import { connectors } from "./web/connection.js";

transport.connectors ??= connectors; // Node's stays, where a program has imported both

export * from "./public.js";
export { privateUrls } from "./web/page.js";
export { answerPrivately, type WorkerOptions } from "./web/worker.js";
