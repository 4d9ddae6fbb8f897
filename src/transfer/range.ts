import type { IncomingMessage } from 'node:http';
import { LIMITS } from '../limits.ts';
import { isPage, without } from './headers.ts';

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

export function rangeHeaders(original: string[], { validator, first, last }: Extent, delivered: number): string[] {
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

/**
 * Why `again` cannot be the same reply as `first`, if its head shows that. For a whole file the bytes decide, whatever
 * the validators say. But a client puts a range together with other parts, and only the validator vouches for those.
 */
export function difference(first: IncomingMessage, again: IncomingMessage, isSameServer: boolean): string | undefined {
  if (again.statusCode !== first.statusCode) return `answered HTTP ${again.statusCode}`;
  if (isPage(again) !== isPage(first)) return 'answered with a page';
  const validators = first.statusCode === 206 && isSameServer ? ['etag', 'last-modified'] : [];
  const stated = ['content-length', 'content-md5', 'content-digest', 'digest', ...validators].filter(
    (name) => first.headers[name],
  );
  const name = ['content-range', 'content-encoding', ...stated].find(
    (name) => again.headers[name] !== first.headers[name],
  );
  return name && `stated another ${name}, so the file has changed`;
}

function strongValidator({
  etag,
  'last-modified': modified,
  date,
}: IncomingMessage['headers']): Extent['validator'] | undefined {
  // RFC 9110 section 13.1.5: a date may stand in only where there is no entity tag at all.
  if (etag !== undefined) return /^"[^"]*"$/.test(etag) ? { header: 'etag', value: etag } : undefined;
  // RFC 9110 section 8.8.2.2.
  const isOld = modified && date && Date.parse(date) - Date.parse(modified) >= LIMITS.strongDateMs;
  return isOld ? { header: 'last-modified', value: modified } : undefined;
}

function parseRange(header = ''): Pick<Extent, 'first' | 'last' | 'total'> | undefined {
  const [, first, last, total] = /^bytes (\d+)-(\d+)\/(\d+|\*)$/.exec(header) ?? [];
  return total ? { first: Number(first), last: Number(last), total } : undefined;
}
