// All that differs between Node and browsers. Each entry point sets its own.
import type { Server, Settings } from "../options.js";

/** One connection to one server. It never reconnects. */
export interface Connection {
  readonly address: string;
  /** Whether it takes new calls. Once false, it stays so. */
  readonly open: boolean;
  /** Takes no more calls, and lets those in progress end. */
  retire(): void;
  /** Sends one request, and resolves when the server has ended its responses without an error. */
  call(
    path: string,
    request: Uint8Array,
    signal: AbortSignal,
    receive: (response: Uint8Array) => void,
  ): Promise<void>;
}

/** Opens a new connection to one server. */
export type Connector = () => Connection;

interface Transport {
  /** Checks the list of servers, and returns a connector for each. It sends nothing. */
  connectors(servers: readonly Server[], settings: Settings): Connector[];
}

export const transport = {} as Transport;
