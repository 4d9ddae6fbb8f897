import type { IncomingMessage } from 'node:http';
import { without } from './headers.ts';

/**
 * RFC 9110 section 8.8.2.2 asks for one second between Last-Modified and Date, if both come from one clock. Behind a
 * load balancer or on a network disk they do not, hence the margin.
 */
const STRONG_DATE_MS = 60_000;

/** Which bytes of which version of a file a reply holds. */
export interface Extent {
  validator: { header: 'etag' | 'last-modified'; value: string };
  first: number;
  last: number;
  total: string;
  encoding?: string;
}

/** Undefined unless the rest of the reply could be asked for again and be recognised for certain. */
export function extentOf({ statusCode, headers }: IncomingMessage): Extent | undefined {
  const length = Number(headers['content-length']);
  const validator = length > 0 ? strongValidator(headers) : undefined;
  if (!validator) return undefined;
  const range =
    statusCode === 200 ? { first: 0, last: length - 1, total: String(length) } : parseRange(headers['content-range']);
  const isOneRange = (statusCode === 200 || statusCode === 206) && range && range.last - range.first + 1 === length;
  return isOneRange ? { validator, ...range, encoding: headers['content-encoding'] } : undefined;
}

export function resumeHeaders(original: string[], { validator, first, last }: Extent, delivered: number): string[] {
  // The client's conditions were met by the first reply.
  const kept = without(original, (name) => name === 'range' || name.startsWith('if-'));
  return [...kept, 'Range', `bytes=${first + delivered}-${last}`, 'If-Range', validator.value];
}

/** Whether `reply` is exactly the rest of `extent`. Servers that ignore If-Range exist. */
export function isRest({ statusCode, headers }: IncomingMessage, extent: Extent, delivered: number): boolean {
  const range = parseRange(headers['content-range']);
  const first = extent.first + delivered;
  return (
    statusCode === 206 &&
    headers[extent.validator.header] === extent.validator.value &&
    range?.first === first &&
    range.last === extent.last &&
    range.total === extent.total &&
    Number(headers['content-length']) === extent.last - first + 1 &&
    headers['content-encoding'] === extent.encoding
  );
}

/** Why `again` cannot be the same reply as `first`, if its head shows that. Validators may differ: the bytes decide. */
export function difference(first: IncomingMessage, again: IncomingMessage): string | undefined {
  if (again.statusCode !== first.statusCode) return `answered HTTP ${again.statusCode}`;
  const stated = ['content-range', 'content-encoding', ...(first.headers['content-length'] ? ['content-length'] : [])];
  const name = stated.find((name) => again.headers[name] !== first.headers[name]);
  return name && `stated another ${name}, so the file has changed`;
}

function strongValidator({
  etag,
  'last-modified': modified,
  date,
}: IncomingMessage['headers']): Extent['validator'] | undefined {
  // RFC 9110 section 13.1.5: a date may stand in only where there is no entity tag at all.
  if (etag !== undefined) return /^"[^"]*"$/.test(etag) ? { header: 'etag', value: etag } : undefined;
  const isOld = modified && date && Date.parse(date) - Date.parse(modified) >= STRONG_DATE_MS;
  return isOld ? { header: 'last-modified', value: modified } : undefined;
}

function parseRange(header = ''): Pick<Extent, 'first' | 'last' | 'total'> | undefined {
  const [, first, last, total] = /^bytes (\d+)-(\d+)\/(\d+|\*)$/.exec(header) ?? [];
  return total ? { first: Number(first), last: Number(last), total } : undefined;
}
