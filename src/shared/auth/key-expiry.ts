import { HOUR } from '../limits.ts';
import type { CertificateExpiries } from '../net/connector.ts';
import { isObject, parseEnvelope } from '../net/envelope.ts';
import { Problem } from '../problem.ts';
import { formatDuration } from '../units.ts';

const EXPIRY_WARNING_MS = 14 * 24 * HOUR;

/** What a server's list of keys says of one. */
export function findInListing(text: string, id: string): { expiresAt?: number; groups: string[] } | undefined {
  const entry = [parseEnvelope(text)?.body].flat().find((each) => isObject(each) && each.id === id);
  if (!isObject(entry)) return undefined;
  return { expiresAt: timeOf(entry.expiration), groups: Array.isArray(entry.groups) ? entry.groups.map(String) : [] };
}

/** Go writes "never" as the year 1. */
function timeOf(text: unknown): number | undefined {
  const time = typeof text === 'string' ? Date.parse(text) : 0;
  return time > 0 ? time : undefined;
}

export function describeExpiry(expiresAt: number): string {
  const leftMs = expiresAt - Date.now();
  const day = new Date(expiresAt).toISOString().slice(0, 10);
  return leftMs > 0 ? `expires in ${formatDuration(leftMs)}, on ${day}` : `expired on ${day}`;
}

/** Set from 14 days before the key expires. */
export function expiringKey(id: string, expiresAt: number | undefined): Problem | undefined {
  return expiring(`key ${id}`, expiresAt, 'replace it with `anka-auth-proxy rotate`, or put a new one in its store');
}

/** For a key that has no `Expires:` line, at a server that does not tell. */
export function unknownExpiry(id: string): Problem {
  const remedy = 'add a line such as `Expires: 2030-01-31` after the key, with the date that the controller shows';
  return new Problem('expiry-unknown', `the expiry of key ${id} is unknown, so nothing will warn of it`, remedy);
}

/** Likewise for the certificates on a connection. */
export function expiringCertificates({ client, server }: CertificateExpiries): Problem[] {
  return [
    expiring('the client certificate', client, 'renew it, and give the new one to `anka-auth-proxy config set`'),
    expiring("the server's certificate", server, 'have it renewed on the server'),
  ].filter((problem) => problem !== undefined);
}

function expiring(what: string, expiresAt: number | undefined, remedy: string): Problem | undefined {
  if (expiresAt === undefined || expiresAt - Date.now() > EXPIRY_WARNING_MS) return undefined;
  return new Problem('expiring', `${what} ${describeExpiry(expiresAt)}`, remedy);
}
