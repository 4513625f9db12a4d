// All that differs between Node and browsers. Each entry point sets its own.
import type { Server, Settings } from "../options.js";

export interface Connection {
  readonly address: string;
  /** Whether it takes new calls. Once false, it stays so. */
  readonly open: boolean;
  retire(): void;
  /** Sends one request, and resolves when the server has ended its responses without an error. */
  call(
    path: string,
    request: Uint8Array,
    signal: AbortSignal,
    receive: (response: Uint8Array) => void,
  ): Promise<void>;
}

export const transport = {} as {
  /** For each server, what opens a new connection to it. It checks the list, and sends nothing. */
  connectors(servers: readonly Server[], settings: Settings): (() => Connection)[];
};
