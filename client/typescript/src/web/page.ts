// The web page's side of the service worker.
import { UsageError } from "../errors.js";
import {
  GREETING,
  HEARTBEAT,
  type Progress,
  type Renewal,
  stopsBusyWorkers,
  type Welcome,
} from "./messages.js";
import { watchFetches } from "./page-fetch.js";
import { fragmentOf, pathOf } from "./urls.js";

// The package is compiled without the DOM's types, so these declare the little that is used.
interface Worker {
  state: string;
  postMessage(message: string | Progress, transfer?: unknown[]): void;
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
  addEventListener(type: "message", listener: (event: { data?: Renewal }) => void): void;
  startMessages(): void;
  register(url: string, options: { type: string; updateViaCache: string }): Promise<Registration>;
}

interface PageGlobals {
  navigator: { serviceWorker?: Container };
  location: { href: string };
}

const CONTROL_TIMEOUT_MS = 30_000;
const POLL_MS = 20;
// This is far below Firefox's 30 seconds, since it delays the timers of a tab in the background.
const HEARTBEAT_MS = 1000;

let heartbeat: ReturnType<typeof setInterval> | undefined;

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
  const welcome = await waitForControl(container, registration);
  const { prefix, namesInPaths } = welcome;
  let { ticket } = welcome;
  watchFetches(prefix, (progress) => container.controller?.postMessage(progress));
  if (stopsBusyWorkers()) {
    clearInterval(heartbeat);
    heartbeat = setInterval(() => container.controller?.postMessage(HEARTBEAT), HEARTBEAT_MS);
  }

  // Some requests pass the worker by, such as a player's Download, so the path must tell the host
  // nothing. It must still differ for each file, since caches ignore fragments.
  const randomPaths = new Map<string, string>();
  container.addEventListener("message", ({ data }) => {
    if (data?.pcbr !== "renewal" || data.refused !== ticket) return;
    ticket = data.ticket;
    randomPaths.clear();
  });
  container.startMessages();
  return (name) => {
    if (!container.controller) throw new UsageError("the worker no longer controls the page");
    if (namesInPaths && ticket) return prefix + pathOf(name, ticket);
    if (!randomPaths.has(name)) randomPaths.set(name, crypto.randomUUID());
    return `${prefix}${randomPaths.get(name)}${fragmentOf(name, ticket)}`;
  };
}

/** Waits until the newest worker controls the web page, and returns its reply. */
async function waitForControl(container: Container, registration: Registration): Promise<Welcome> {
  const deadline = performance.now() + CONTROL_TIMEOUT_MS;
  let greeted: Worker | undefined;
  let welcome: Welcome | undefined;
  while (!welcome || container.controller !== greeted) {
    if (performance.now() > deadline) {
      throw new UsageError("the worker did not take control: its script must call answerPrivately");
    }
    const { installing, waiting, active } = registration;
    const isBeingReplaced = Boolean(installing || waiting);
    if (!isBeingReplaced && active?.state === "activated" && active !== greeted) {
      greeted = active;
      welcome = undefined;
      greet(active, (reply) => {
        welcome = reply;
      });
    }
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
  return welcome;
}

function greet(worker: Worker, onReply: (welcome: Welcome) => void): void {
  const channel = new MessageChannel();
  const ourPort = channel.port1 as unknown as {
    onmessage(event: { data: string | Welcome }): void;
  };
  ourPort.onmessage = ({ data }) => {
    // The worker of an earlier release sends only the prefix.
    onReply(typeof data === "string" ? { prefix: data } : data);
  };
  worker.postMessage(GREETING, [channel.port2, new MessageChannel().port2]);
}
