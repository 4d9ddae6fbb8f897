import type { IncomingMessage } from 'node:http';
import { MINUTE } from '../../shared/limits.ts';
import { isPage, without } from './headers.ts';

/** A Last-Modified is a validator only if it is this old: behind a load balancer, Date comes from another clock. */
const STRONG_DATE_MS = MINUTE;

/** These choose what to send, which the first reply has settled. If-Match and If-Unmodified-Since hold for every byte. */
const SELECTING_HEADERS = ['range', 'if-range', 'if-none-match', 'if-modified-since'];

/** Which bytes of which version of a file a reply holds. */
export interface Extent {
  validator: { header: 'etag' | 'last-modified'; value: string };
  first: number;
  last: number;
  total: string;
  encoding?: string;
}

/** Undefined unless any part of the reply could be asked for again and be recognised for certain. */
export function extentOf(reply: IncomingMessage): Extent | undefined {
  const validator = strongValidator(reply.headers);
  const range = rangeOf(reply);
  if (!validator || !range) return undefined;
  return { validator, ...range, encoding: reply.headers['content-encoding'] };
}

/** The part of an extent that starts `offset` bytes into it. Without a length, it goes on to the extent's end. */
export function partOf(extent: Extent, offset: number, length = Infinity): Extent {
  const first = extent.first + offset;
  return { ...extent, first, last: Math.min(extent.last, first + length - 1) };
}

/** Turns a client's request headers into those that ask for the extent. */
export function rangeHeaders(original: string[], { validator, first, last }: Extent): string[] {
  return [...withoutSelection(original), 'Range', `bytes=${first}-${last}`, 'If-Range', validator.value];
}

/** Turns a client's request headers into those that ask for all that the first reply held. */
export function repeatHeaders(original: string[], first: IncomingMessage): string[] {
  const range = first.statusCode === 206 ? rangeOf(first) : undefined;
  const headers = withoutSelection(original);
  return range ? [...headers, 'Range', `bytes=${range.first}-${range.last}`] : headers;
}

function withoutSelection(original: string[]): string[] {
  return without(original, (name) => SELECTING_HEADERS.includes(name));
}

/** Whether the reply holds exactly these bytes of this version. Some servers ignore If-Range, so all is checked. */
export function holdsExactly(reply: IncomingMessage, extent: Extent): boolean {
  const { statusCode, headers } = reply;
  const range = rangeOf(reply);
  return (
    statusCode === 206 &&
    headers[extent.validator.header] === extent.validator.value &&
    range?.first === extent.first &&
    range.last === extent.last &&
    range.total === extent.total &&
    headers['content-encoding'] === extent.encoding
  );
}

/** Whether the reply is a success, and is no web page. A gateway may send its page with a 200. */
export function isFileReply(reply: IncomingMessage): boolean {
  return (reply.statusCode ?? 0) < 300 && !isPage(reply);
}

/** Whether the head says which version of a file the reply holds, however weakly. */
export function namesVersion({ headers }: IncomingMessage): boolean {
  return headers.etag !== undefined || headers['last-modified'] !== undefined;
}

/**
 * Why `again` cannot be the same reply as `first`, if its head shows that. Validators cannot show it, because each
 * backend may have its own for the same file. There the bytes decide.
 */
export function difference(first: IncomingMessage, again: IncomingMessage): string | undefined {
  if (again.statusCode !== first.statusCode) return `answered HTTP ${again.statusCode}`;
  if (isPage(again) !== isPage(first)) return 'answered with a page';
  const ifStated = ['content-length', 'content-md5', 'content-digest', 'repr-digest', 'digest'];
  const compared = ['content-range', 'content-encoding', ...ifStated.filter((name) => first.headers[name])];
  const changed = compared.find((name) => again.headers[name] !== first.headers[name]);
  return changed ? `stated another ${changed}, so the file has changed` : undefined;
}

function strongValidator({
  etag,
  'last-modified': modified,
  date,
}: IncomingMessage['headers']): Extent['validator'] | undefined {
  // RFC 9110 section 13.1.5: a date may stand in only where there is no entity tag at all.
  if (etag !== undefined) return /^"[^"]*"$/.test(etag) ? { header: 'etag', value: etag } : undefined;
  // RFC 9110 section 8.8.2.2.
  const isOld = modified && date && Date.parse(date) - Date.parse(modified) >= STRONG_DATE_MS;
  return isOld ? { header: 'last-modified', value: modified } : undefined;
}

/** Undefined unless the reply holds one range or a whole file, and states its length. */
function rangeOf({ statusCode, headers }: IncomingMessage): Pick<Extent, 'first' | 'last' | 'total'> | undefined {
  const length = Number(headers['content-length']);
  if (!(length > 0)) return undefined;
  if (statusCode === 200) return { first: 0, last: length - 1, total: String(length) };
  const [, first, last, total] = /^bytes (\d+)-(\d+)\/(\d+|\*)$/.exec(headers['content-range'] ?? '') ?? [];
  if (statusCode !== 206 || !total || Number(last) - Number(first) + 1 !== length) return undefined;
  return { first: Number(first), last: Number(last), total };
}
