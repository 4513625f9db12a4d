import { BlockList, isIP, isIPv6 } from "node:net";
import type { ConnectionOptions } from "node:tls";
import { UsageError } from "../errors.js";
import { checkKeys, checkServerCount, type Server } from "../options.js";
import { tlsSettings } from "./tls.js";

/** A server whose options are checked, in the form that Node connects with. */
export interface Endpoint {
  address: string;
  host: string;
  port: number;
  tls?: ConnectionOptions;
  /** The pinned certificate, in DER. */
  pinned?: Buffer;
}

const TLS_KEYS = ["ca", "pin", "name", "cert", "key"] as const;
const HOST_AND_PORT = /^(?:\[(?<bracketed>.+)\]|(?<plain>[\w.-]+)):(?<digits>\d{1,5})$/;
const LOOPBACK = new BlockList();
LOOPBACK.addSubnet("127.0.0.0", 8);
LOOPBACK.addAddress("::1", "ipv6");

/** Checks the list of servers, and touches no network. */
export function toEndpoints(servers: readonly Server[], insecure: boolean): Endpoint[] {
  checkServerCount(servers);
  const endpoints = Array.from(servers, (server) => toEndpoint(server, insecure));
  for (const [index, { address, host, port, pinned }] of endpoints.entries()) {
    for (const earlier of endpoints.slice(0, index)) {
      if (earlier.host === host && earlier.port === port) {
        throw new UsageError(`${address} is given twice`);
      }
      if (pinned && earlier.pinned?.equals(pinned)) {
        throw new UsageError(`${earlier.address} and ${address} have the same pinned certificate`);
      }
    }
  }
  return endpoints;
}

function toEndpoint(given: Server, insecure: boolean): Endpoint {
  const server = typeof given === "string" ? { address: given } : given;
  checkKeys("a server", server, ["address", "tls", ...TLS_KEYS]);
  const { address } = server;
  const { host, port } = parseAddress(address);
  const hasTlsOption = TLS_KEYS.some((key) => server[key] !== undefined);
  const plaintextAllowed = insecure || isLoopback(host);
  const tls = server.tls ?? (hasTlsOption || !plaintextAllowed);
  if (typeof tls !== "boolean") throw new UsageError(`${address}: tls must be true or false`);
  if (tls) return { address, host, port, ...tlsSettings(server, host) };
  if (hasTlsOption) throw new UsageError(`${address}: tls is false, but a TLS option is given`);
  if (!plaintextAllowed) {
    throw new UsageError(`${address}: plaintext off loopback needs the option insecure`);
  }
  return { address, host, port };
}

function parseAddress(address: string): { host: string; port: number } {
  const { bracketed, plain, digits } = HOST_AND_PORT.exec(address)?.groups ?? {};
  const host = bracketed && isIPv6(bracketed) ? bracketed : plain;
  const port = Number(digits);
  if (!host || port < 1 || port > 65535) {
    throw new UsageError(`${JSON.stringify(address)} is not HOST:PORT`);
  }
  return { host: host.toLowerCase(), port };
}

function isLoopback(host: string): boolean {
  if (!isIP(host)) return host === "localhost";
  return LOOPBACK.check(host, isIPv6(host) ? "ipv6" : "ipv4");
}
