// The web page's side of the service worker.
import { UsageError } from "../errors.js";
import { GREETING } from "./worker.js";

// The package is compiled without the DOM's types, so these declare the little that is used.
interface Worker {
  state: string;
  postMessage(message: string, transfer: unknown[]): void;
}

interface Registration {
  scope: string;
  installing: Worker | null;
  waiting: Worker | null;
  active: Worker | null;
  update(): Promise<unknown>;
}

interface Container {
  controller: Worker | null;
  register(url: string, options: { type: string; updateViaCache: string }): Promise<Registration>;
}

interface PageGlobals {
  navigator: { serviceWorker?: Container };
  location: { href: string };
}

const CONTROL_TIMEOUT_MS = 30_000;
const POLL_MS = 20;

/**
 * Registers a worker whose script calls `answerPrivately`, and returns a function from a file's
 * name to its URL. It waits until the worker controls the web page, since before that a request
 * would go to the web page's host.
 */
export async function privateUrls(
  workerUrl: string | URL,
  ...options: undefined[]
): Promise<(name: string) => string> {
  if (options.some((given) => given !== undefined)) {
    throw new UsageError(
      "privateUrls takes no options: give them to answerPrivately in the worker",
    );
  }
  const { navigator, location } = globalThis as unknown as PageGlobals;
  const container = navigator.serviceWorker;
  if (!container) throw new UsageError("this page has no service workers: serve it over HTTPS");
  const registration = await container.register(`${workerUrl}`, {
    type: "module",
    updateViaCache: "none",
  });
  if (!location.href.startsWith(registration.scope)) {
    throw new UsageError("the worker cannot control this page: put its script beside or above it");
  }
  // Otherwise an earlier visit's worker would answer, without a pinned id that was added since.
  if (registration.active) await registration.update();
  const prefix = await waitForControl(container, registration);

  // Some requests pass the worker by, such as a player's Download, so the path must tell the host
  // nothing. It must still differ for each file, since caches ignore fragments.
  const randomPaths = new Map<string, string>();
  return (name) => {
    if (!container.controller) throw new UsageError("the worker no longer controls the page");
    if (!randomPaths.has(name)) randomPaths.set(name, crypto.randomUUID());
    const rootedName = name.startsWith("/") ? name : `/${name}`;
    return `${prefix}${randomPaths.get(name)}#${encodeURIComponent(rootedName)}`;
  };
}

/** Waits until the newest worker controls the web page, and returns the prefix of its URLs. */
async function waitForControl(container: Container, registration: Registration): Promise<string> {
  const deadline = performance.now() + CONTROL_TIMEOUT_MS;
  let greeted: Worker | undefined;
  let prefix: string | undefined;
  while (!prefix || container.controller !== greeted) {
    if (performance.now() > deadline) {
      throw new UsageError("the worker did not take control: its script must call answerPrivately");
    }
    const { installing, waiting, active } = registration;
    const isBeingReplaced = Boolean(installing || waiting);
    if (!isBeingReplaced && active?.state === "activated" && active !== greeted) {
      greeted = active;
      prefix = undefined;
      greet(active, (reply) => {
        prefix = reply;
      });
    }
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
  return prefix;
}

function greet(worker: Worker, onReply: (prefix: string) => void): void {
  const channel = new MessageChannel();
  const ourPort = channel.port1 as unknown as { onmessage(event: { data: string }): void };
  ourPort.onmessage = (event) => onReply(event.data);
  worker.postMessage(GREETING, [channel.port2]);
}
