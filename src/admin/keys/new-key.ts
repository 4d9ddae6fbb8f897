// What `enroll` and `rotate` have in common: a new key's flags, its file, and its way to every server.
import { generateKeyPairSync } from 'node:crypto';
import { appendFileSync } from 'node:fs';
import type { Command } from 'commander';
import { formatFields, formatKeyFile, type Key, type KeyFile, parseKeyFile } from '../../shared/auth/private-key.ts';
import { messageOf } from '../../shared/failure.ts';
import { asRootIfSafe } from '../../shared/os/rights.ts';
import { hideSecrets } from '../../shared/secrets.ts';
import { readSmallFile } from '../../shared/settings/small-file.ts';
import { collect, duration } from '../../shared/terminal/flags.ts';
import { UsageError } from '../../shared/terminal/inputs.ts';
import { printable, unquote } from '../../shared/text.ts';
import { type Registrar, type Registration, TAKEN } from './registrar.ts';

export interface KeyFlags {
  id: string;
  ttl: number;
  group?: string[];
}

export interface NewKey {
  key: Key;
  /** The file that holds it already, so that no failure can leave a registered key without its private half. */
  path: string;
  ttlMs: number;
  /** Its groups at each server. */
  groups: Map<Registrar, string[]>;
}

export function withNewKey(base: Command): Command {
  return base
    .requiredOption('--id <id>', "the new key's id")
    .requiredOption('--ttl <duration>', 'how long the key is valid, such as 90d', duration)
    .option('--group <group>', 'a permission group; may be repeated', collect);
}

export function checkKeyFlags({ id, ttl }: KeyFlags): void {
  if (ttl < 1000) throw new UsageError('--ttl should be at least 1s');
  // It has to read back from an `Id:` line.
  if (!id || id.length > 255 || id !== unquote(printable(hideSecrets(id))))
    throw new UsageError('--id should be plain text of at most 255 characters, with no space or quotes around it');
}

export function generateKey(id: string): Key {
  return { id, privateKey: generateKeyPairSync('rsa', { modulusLength: 4096 }).privateKey };
}

/** A key's file gets its `Id:` line only once it is registered, because that id may turn out to be taken. */
export const toPem = ({ privateKey }: Key): string => formatKeyFile({ privateKey });

export function readKeyFile(path: string): KeyFile {
  const bytes = asRootIfSafe(path, () => readSmallFile(path));
  try {
    return parseKeyFile(bytes);
  } catch (error) {
    throw new Error(`${path} ${messageOf(error)}`);
  }
}

export function readKey(path: string, id: string): Key {
  const file = readKeyFile(path);
  if (file.id && file.id !== id) throw new Error(`${path} holds the key of ${file.id}; make a new key for ${id}`);
  return { ...file, id };
}

/** Asks every server before any gets the key. `ownKey` is set if an earlier run has made it. */
export async function refuseTakenId(registrars: Registrar[], id: string, ownKey?: Key): Promise<void> {
  for (const server of registrars) {
    // Registering asks again at each server, so one that is down is left to that.
    const holder = await server.holderOf(id, ownKey).catch(() => undefined);
    if (holder === 'another key')
      throw new Error(`${id} is taken at ${server.endpoint.name}: ${TAKEN.why}; choose a new --id`);
  }
}

/** Says how it went at each server, and returns the failures. If there are none, the file gains `Id:` and `Expires:`. */
export async function registerEverywhere({ key, path, ttlMs, groups }: NewKey, say: (line: string) => void) {
  const failures: Extract<Registration, { why: string }>[] = [];
  const expiries: number[] = [];
  for (const [server, groupsThere] of groups) {
    const result = await server.register(key, ttlMs, groupsThere);
    say(`${server.service} ${server.endpoint.name}:`);
    if (result.state === 'works') {
      say(`  ${key.id} is registered, and a handshake worked`);
      if (result.expiresAt) expiries.push(result.expiresAt);
    } else {
      say(`  ${key.id} is ${result.state}: ${result.why}`);
      failures.push(result);
    }
  }
  const expiresAt = expiries.length > 0 ? Math.min(...expiries) : undefined;
  if (failures.length === 0) asRootIfSafe(path, () => addLines(path, { ...key, expiresAt }));
  return failures;
}

/** It only appends, so that no failure can cost the key. With `--resume` the file may be the operator's own. */
function addLines(path: string, { id, expiresAt }: Key): void {
  const bytes = readSmallFile(path);
  const present = parseKeyFile(bytes);
  const text = bytes.toString();
  if (!text.startsWith('-----BEGIN')) return;
  const missing = { id: present.id ? undefined : id, expiresAt: present.expiresAt ? undefined : expiresAt };
  // OpenSSL refuses a PEM whose last line goes on after the armour.
  const lineBreak = text.endsWith('\n') ? '' : '\n';
  appendFileSync(path, lineBreak + formatFields(missing), { flush: true });
}
