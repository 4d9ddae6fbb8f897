// What `enroll` and `rotate` have in common.

import { generateKeyPairSync, type KeyObject } from 'node:crypto';
import { appendFileSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import type { Command } from 'commander';
import type { Service } from '../../shared/auth/login.ts';
import { formatKeyFile, parseKeyFile, parsePrivateKey } from '../../shared/auth/private-key.ts';
import { codeOf, messageOf } from '../../shared/failure.ts';
import { Endpoint } from '../../shared/net/endpoint.ts';
import { asRootIfSafe } from '../../shared/os/rights.ts';
import { hideSecrets } from '../../shared/secrets.ts';
import { readNetwork } from '../../shared/settings/network.ts';
import { readServers } from '../../shared/settings/settings.ts';
import { readSmallFile } from '../../shared/settings/small-file.ts';
import type { SettingsReader } from '../../shared/settings/sources.ts';
import { collect, duration } from '../../shared/terminal/flags.ts';
import { UsageError } from '../../shared/terminal/inputs.ts';
import { printable } from '../../shared/text.ts';
import { type Application, type Enrollment, enroll, isIdTaken, TAKEN } from './enrollment.ts';

export interface KeyFlags {
  id: string;
  ttl: number;
  group?: string[];
}

export function withNewKey(base: Command): Command {
  return base
    .requiredOption('--id <id>', "the new key's id")
    .requiredOption('--ttl <duration>', 'how long the key is valid, such as 90d', duration)
    .option('--group <group>', 'a permission group; may be repeated', collect);
}

export function checkKeyFlags({ id, ttl }: KeyFlags): void {
  if (ttl < 1000) throw new UsageError('--ttl should be at least 1s');
  if (!id || id !== id.trim() || id !== printable(hideSecrets(id)))
    throw new UsageError('--id should be plain text, with no space at either end');
}

/** A server with which a key can be registered. */
export interface Registrar {
  service: Service;
  endpoint: Endpoint;
}

export interface Registrars {
  servers: Registrar[];
  rootToken: string;
}

/** Every server that the settings name, and the root token. Throws if the settings will not do. */
export async function readRegistrars(reader: SettingsReader): Promise<Registrars> {
  const services = readServers(reader);
  const network = await readNetwork(reader);
  const rootToken = reader.get('ANKA_ROOT_TOKEN') ?? '';
  if (!reader.values.ANKA_ROOT_TOKEN) {
    const remedy = 'export the root token, and give sudo --preserve-env=ANKA_ROOT_TOKEN';
    reader.refuse('not-set', 'ANKA_ROOT_TOKEN is not set', remedy);
  }
  reader.throwProblems();
  const servers = services.flatMap(({ service, urls }) =>
    urls.map((url) => ({ service, endpoint: new Endpoint(url, network) })),
  );
  return { servers, rootToken };
}

export const generateKey = (): KeyObject => generateKeyPairSync('rsa', { modulusLength: 4096 }).privateKey;

export const toPem = (key: KeyObject): string => key.export({ type: 'pkcs1', format: 'pem' }).toString();

/** The key is on disk before any server hears of it, so that no failure can leave a registered key without its private half. */
export function createKey(path: string): KeyObject {
  const privateKey = generateKey();
  try {
    asRootIfSafe(dirname(path), () => writeFileSync(path, toPem(privateKey), { flag: 'wx', mode: 0o600, flush: true }));
  } catch (error) {
    if (codeOf(error) !== 'EEXIST')
      throw new Error(`${path} cannot be written (${codeOf(error)}); choose another --out`);
    throw new Error(
      `${path} exists, and is never overwritten; choose another --out, or add --resume to register that key`,
    );
  }
  return privateKey;
}

export function readKey(path: string): KeyObject {
  const bytes = asRootIfSafe(path, () => readSmallFile(path));
  try {
    return parsePrivateKey(bytes);
  } catch (error) {
    throw new Error(`${path} ${messageOf(error)}`);
  }
}

/** Asks every server before any gets the key. `key` is set if this command has made it in an earlier run. */
export async function refuseTakenId({ servers, rootToken }: Registrars, id: string, key?: KeyObject): Promise<void> {
  for (const { service, endpoint } of servers) {
    // `enroll` asks again at each server, so one that is down is left to that.
    const isTaken = await isIdTaken(service, endpoint, { id, key, rootToken }).catch(() => false);
    if (isTaken) throw new Error(`${id} is taken at ${endpoint.name}: ${TAKEN.why}; choose a new --id`);
  }
}

/** Says how it went at each server. Once the key works at all of them, its file gains the `Id:` and `Expires:` lines. */
export async function register(
  path: string,
  applications: [Registrar, Application][],
  say: (line: string) => void,
): Promise<Enrollment[]> {
  const outcomes: Enrollment[] = [];
  for (const [{ service, endpoint }, application] of applications) {
    const outcome = await enroll(service, endpoint, application);
    const detail =
      outcome.state === 'works' ? 'registered, and a handshake worked' : `${outcome.state}: ${outcome.why}`;
    say(`${service} ${endpoint.name}:`);
    say(`  ${application.id} is ${detail}`);
    outcomes.push(outcome);
  }
  const expiries = outcomes.flatMap((outcome) => (outcome.state === 'works' ? (outcome.expiresAt ?? []) : []));
  const id = applications[0]?.[1].id;
  const expiresAt = expiries.length > 0 ? Math.min(...expiries) : undefined;
  if (id && outcomes.every(({ state }) => state === 'works')) asRootIfSafe(path, () => addLines(path, id, expiresAt));
  return outcomes;
}

/** It only appends, so that no failure can cost the key. A file in any other form is the operator's own, and is left alone. */
function addLines(path: string, id: string, expiresAt: number | undefined): void {
  const bytes = readSmallFile(path);
  const present = bytes.toString();
  const wanted = formatKeyFile({ ...parseKeyFile(bytes), id, expiresAt });
  if (wanted.startsWith(present)) appendFileSync(path, wanted.slice(present.length), { flush: true });
}
