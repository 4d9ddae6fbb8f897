import type { IncomingHttpHeaders } from 'node:http';

/** RFC 9110 section 10.2.3. A date is measured against the server's own clock, where it gives that. */
export function retryAfterMs({ 'retry-after': value = '', date = '' }: IncomingHttpHeaders): number | undefined {
  const ms = /^\d+$/.test(value) ? Number(value) * 1000 : Date.parse(value) - (Date.parse(date) || Date.now());
  return ms > 0 ? ms : undefined;
}
