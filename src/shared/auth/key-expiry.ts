import { HOUR } from '../limits.ts';
import type { CertificateExpiries } from '../net/connector.ts';
import { isObject, parseEnvelope } from '../net/envelope.ts';
import { Problem } from '../problem.ts';
import { decodeText } from '../text.ts';
import { formatDuration } from '../units.ts';

const EXPIRY_WARNING_MS = 14 * 24 * HOUR;

/** A line for the end of a key file. PEM readers ignore what stands outside the armour. */
export function expiryNote(expiresAt: number): string {
  return `Expires: ${new Date(expiresAt).toISOString()}\n`;
}

export function expiryNoteIn(keyFile: Buffer | undefined): number | undefined {
  return timeOf(keyFile && /^Expires: (\S+)\s*$/m.exec(decodeText(keyFile))?.[1]);
}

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
  return expiring(`key ${id}`, expiresAt, 'replace it with `anka-auth-proxy rotate`');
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
