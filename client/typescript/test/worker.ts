// The service worker's request handler, run in Node over Node's transport.
import type { TestContext } from "node:test";
import { Client, type Server } from "../dist/index.js";
import { answerPrivately, type WorkerOptions } from "../dist/web/worker.js";

const SCOPE = "http://127.0.0.1/";
type Listener = (event: object) => void;

/** Starts a worker, and gives what asks it for a file as a page would. */
export function startWorker(t: TestContext, servers: Server[], options?: WorkerOptions) {
  const listeners = new Map<string, Listener>();
  Object.assign(globalThis, {
    registration: { scope: SCOPE },
    addEventListener: (type: string, listener: Listener) => listeners.set(type, listener),
  });
  answerPrivately(servers, options);
  return async (name: string, init?: RequestInit): Promise<Response> => {
    // A worker never closes its client, so the test must.
    const connect = t.mock.method(Client, "connect");
    const request = new Request(`${SCOPE}pcbr-files/x#${encodeURIComponent(name)}`, init);
    const response = await new Promise<Response>((respondWith) =>
      listeners.get("fetch")!({ request, respondWith }),
    );
    for (const { result } of connect.mock.calls) {
      const client = await result?.catch(() => undefined);
      t.after(() => client?.close());
    }
    connect.mock.restore();
    return response;
  };
}
