import { LIMITS } from '../limits.ts';
import type { CertificateExpiries } from '../net/connector.ts';
import { isObject, parseEnvelope } from '../net/envelope.ts';
import { decodeText } from '../text.ts';
import { formatDuration } from '../units.ts';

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
  const [leftMs, day] = [expiresAt - Date.now(), new Date(expiresAt).toISOString().slice(0, 10)];
  return leftMs > 0 ? `expires in ${formatDuration(leftMs)}, on ${day}` : `expired on ${day}`;
}

/** As "problem; remedy", from 14 days before. */
export function expiryWarning(id: string, expiresAt: number | undefined): string | undefined {
  if (expiresAt === undefined || !isSoon(expiresAt)) return undefined;
  return `key ${id} ${describeExpiry(expiresAt)}; replace it with \`anka-auth-proxy rotate\``;
}

/** Likewise for the certificates on a connection. */
export function certificateWarnings({ client, server }: CertificateExpiries): string[] {
  const warning = (what: string, expiresAt: number | undefined, remedy: string) =>
    expiresAt !== undefined && isSoon(expiresAt) ? [`${what} ${describeExpiry(expiresAt)}; ${remedy}`] : [];
  return [
    ...warning('the client certificate', client, 'renew it, and give the new one to `anka-auth-proxy config set`'),
    ...warning("the server's certificate", server, 'have it renewed on the server'),
  ];
}

const isSoon = (expiresAt: number) => expiresAt - Date.now() <= LIMITS.expiryWarningMs;
