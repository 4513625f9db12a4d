// The entry point for Node.

import { transport } from "./network/transport.js";
import { connectors } from "./node/connection.js";
import { toEndpoints } from "./node/endpoints.js";

transport.connectors = (servers, { insecure, timeoutMs }) =>
  connectors(toEndpoints(servers, insecure), timeoutMs);

export * from "./public.js";
