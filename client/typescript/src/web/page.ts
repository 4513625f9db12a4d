// The page's side of the service worker.
import { UsageError } from "../errors.js";
import { GREETING } from "./worker.js";

interface Worker {
  state: string;
  postMessage(message: string, transfer: unknown[]): void;
}

interface Container {
  controller: Worker | null;
  register(
    url: string,
    options: { type: string; updateViaCache: string },
  ): Promise<{
    scope: string;
    installing: Worker | null;
    waiting: Worker | null;
    active: Worker | null;
    update(): Promise<unknown>;
  }>;
}

const PATIENCE_MS = 30_000;

/**
 * Registers a worker whose script calls `answerPrivately`, and gives what makes a file's URL.
 * Until the worker controls the page there is no URL, since its request would go to the page's host.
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
  const { navigator, location } = globalThis as unknown as {
    navigator: { serviceWorker?: Container };
    location: { href: string };
  };
  const container = navigator.serviceWorker;
  if (!container) throw new UsageError("this page has no service workers: serve it over HTTPS");
  const registration = await container.register(`${workerUrl}`, {
    type: "module",
    updateViaCache: "none",
  });
  if (!location.href.startsWith(registration.scope)) {
    throw new UsageError("the worker cannot control this page: put its script beside or above it");
  }
  // Or an earlier visit's worker would answer, without a pin that its script has gained since.
  if (registration.active) await registration.update();
  let prefix: string | undefined;
  let greeted: Worker | undefined;
  const controlled = () => prefix && greeted && container.controller === greeted;
  for (const giveUp = performance.now() + PATIENCE_MS; !controlled(); ) {
    if (performance.now() > giveUp) {
      throw new UsageError("the worker did not take control: its script must call answerPrivately");
    }
    const { installing, waiting, active } = registration;
    if (!installing && !waiting && active?.state === "activated" && active !== greeted) {
      const { port1, port2 } = new MessageChannel();
      [greeted, prefix] = [active, undefined];
      (port1 as unknown as { onmessage: unknown }).onmessage = ({ data }: { data: string }) => {
        prefix = data;
      };
      active.postMessage(GREETING, [port2]);
    }
    await new Promise((resolve) => setTimeout(resolve, 20));
  }
  // Some requests pass the worker by, such as a player's Download, so the path must tell the host
  // nothing. It must still differ for each file, since caches ignore fragments.
  const paths = new Map<string, string>();
  return (name) => {
    if (!container.controller) throw new UsageError("the worker no longer controls the page");
    if (!paths.has(name)) paths.set(name, crypto.randomUUID());
    return `${prefix}${paths.get(name)}#${encodeURIComponent(`/${name.replace(/^\//, "")}`)}`;
  };
}
