// The two forms of a file's URL: PREFIX/RANDOM#NAME&v=TICKET, and PREFIX/TICKET/NAME.

export interface ParsedUrl {
  encodedName: string | undefined;
  ticket: string | undefined;
  /** The id under which the web page reports its progress with this request. */
  transfer: string | undefined;
}

const DOT_COMPONENT = /(^|\/)\.\.?(\/|$)/;

function rooted(name: string): string {
  return name.startsWith("/") ? name : `/${name}`;
}

export function fragmentOf(name: string, ticket: string | undefined): string {
  const fragment = `#${encodeURIComponent(rooted(name))}`;
  return ticket ? `${fragment}&v=${ticket}` : fragment;
}

export function pathOf(name: string, ticket: string): string {
  // A browser would resolve the dots, and could leave the prefix for the web page's host.
  if (DOT_COMPONENT.test(name)) return `${ticket}/${encodeURIComponent(rooted(name))}`;
  return ticket + rooted(name).split("/").map(encodeURIComponent).join("/");
}

export function withTransfer(url: string, transfer: string): string {
  const fragmentStart = url.includes("#") ? "" : "#";
  return `${url}${fragmentStart}&transfer=${transfer}`;
}

/** Parses what follows the prefix. */
export function parseUrl(rest: string, namesInPaths: boolean): ParsedUrl {
  const fragment = /#(.*)/.exec(rest)?.[1] ?? "";
  const transfer = /&transfer=([\w-]+)$/.exec(fragment)?.[1];
  const inPath = /^([\w-]+)\/([^?#]*)/.exec(rest);
  if (namesInPaths && inPath) return { ticket: inPath[1], encodedName: inPath[2], transfer };
  const encodedName = /^[^#&?]*/.exec(fragment)?.[0];
  return { ticket: /&v=([\w-]+)/.exec(fragment)?.[1], encodedName, transfer };
}
