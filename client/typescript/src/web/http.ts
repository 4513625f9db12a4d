// Ranges and content types, as far as browsers use them.
import type { Range } from "../files/windows.js";

const TYPES = new Map(
  Object.entries({
    "audio/flac": "flac",
    "audio/mp4": "m4a",
    "audio/mpeg": "mp3",
    "audio/ogg": "ogg opus",
    "audio/wav": "wav",
    "application/json": "json geojson",
    "application/pdf": "pdf",
    "font/woff2": "woff2",
    "image/avif": "avif",
    "image/gif": "gif",
    "image/jpeg": "jpg jpeg",
    "image/png": "png",
    "image/webp": "webp",
    "text/csv; charset=utf-8": "csv",
    "text/plain; charset=utf-8": "txt md",
    "text/vtt; charset=utf-8": "vtt",
    "video/mp4": "mp4 m4v",
    "video/webm": "webm",
  }).flatMap(([type, extensions]) => extensions.split(" ").map((each) => [each, type] as const)),
);

/** Never HTML, SVG or a script: as a blob's URL, those would run on the page's origin. */
export const contentType = (name: string): string =>
  TYPES.get(/\.([^./]+)$/.exec(name)?.[1]?.toLowerCase() ?? "") ?? "application/octet-stream";

/** One range, with its length as it was asked for. Anything else means the whole file. */
export function requestedRange(header: string | null, size: number): Range | undefined {
  const [, first, last] = /^bytes=(\d{0,15})-(\d{0,15})$/.exec(header ?? "") ?? [];
  if (!first && !last) return undefined;
  if (!first)
    return { start: Math.max(0, size - Number(last)), length: Number(last), fromEnd: true };
  const length = last ? Number(last) + 1 - Number(first) : undefined;
  return length !== undefined && length < 1 ? undefined : { start: Number(first), length };
}
