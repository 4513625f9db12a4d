// Ranges and content types, as far as browsers use them.
import type { Range } from "../files/window-plan.js";

// HTML, SVG and scripts are left out: as a blob's URL, those would run on the web page's origin.
const TYPE_BY_EXTENSION = new Map([
  ["flac", "audio/flac"],
  ["m4a", "audio/mp4"],
  ["mp3", "audio/mpeg"],
  ["ogg", "audio/ogg"],
  ["opus", "audio/ogg"],
  ["wav", "audio/wav"],
  ["json", "application/json"],
  ["geojson", "application/json"],
  ["pdf", "application/pdf"],
  ["woff2", "font/woff2"],
  ["avif", "image/avif"],
  ["gif", "image/gif"],
  ["jpg", "image/jpeg"],
  ["jpeg", "image/jpeg"],
  ["png", "image/png"],
  ["webp", "image/webp"],
  ["csv", "text/csv; charset=utf-8"],
  ["txt", "text/plain; charset=utf-8"],
  ["md", "text/plain; charset=utf-8"],
  ["vtt", "text/vtt; charset=utf-8"],
  ["mp4", "video/mp4"],
  ["m4v", "video/mp4"],
  ["webm", "video/webm"],
]);

export function contentType(name: string): string {
  const extension = /\.([^./]+)$/.exec(name)?.[1] ?? "";
  return TYPE_BY_EXTENSION.get(extension.toLowerCase()) ?? "application/octet-stream";
}

/**
 * Parses a Range header, and keeps the length as it was asked for. Anything but one valid range
 * gives undefined, which means the whole file.
 */
export function requestedRange(header: string | null, fileSize: number): Range | undefined {
  const match = /^bytes=(?<first>\d{0,15})-(?<last>\d{0,15})$/.exec(header ?? "");
  const { first, last } = match?.groups ?? {};
  if (!first && !last) return undefined;
  if (!first) {
    const length = Number(last);
    return { start: Math.max(0, fileSize - length), length, fromEnd: true };
  }
  const start = Number(first);
  if (!last) return { start, mayStopEarly: true };
  const length = Number(last) + 1 - start;
  if (length < 1) return undefined;
  return { start, length };
}

/** Says whether an If-Match header, if there is one, admits that ETag. */
export function matchesEtag(header: string | null, etag: string): boolean {
  if (header === null) return true;
  const tags = header.split(",").map((tag) => tag.trim());
  return tags.includes("*") || tags.includes(etag);
}
