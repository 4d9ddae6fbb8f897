// How the service says what it has in force, and how a command compares that with what it wants.
//
// Health is readable by every account, and settings may hold a password. So their digests are keyed, with a random
// key that lies beside the settings and is exactly as private.
import { createHash, createHmac } from 'node:crypto';
import { readFileSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import type { Service } from '../auth/login.ts';
import { parseObject } from '../net/envelope.ts';
import { asRootIfSafe } from '../os/rights.ts';
import type { ServiceSettings } from '../settings/settings.ts';
import { parseSettingsFile } from '../settings/settings-file.ts';
import { readSmallFile } from '../settings/small-file.ts';
import type { Layout } from './layout.ts';

/** What only a restart can change. Neither file is secret, so these digests need no key. */
export interface JobDigests {
  program: string;
  plist: string;
}

interface SettingsDigests {
  /** Of the assignments in the settings file. */
  settings: string;
  /** Of each service's credential, and of the certificates and proxies with which it is reached. */
  logins: Partial<Record<Service, string>>;
}

/** The digests of the settings are missing until a command has made the key. */
export type InForce = JobDigests & Partial<SettingsDigests>;

/** Hashing more would slow the start. An installed program never changes, so its path stands for the other files. */
const SERVING_FILES = ['dist/anka-auth-proxy.js', 'dist/serve.js'];

/** 128 bits are plenty, and fit on a line of `report`. */
const DIGEST_LENGTH = 32;

/** `program` is the program's folder, or the link to it. */
export function digestJob({ plist }: Layout, program: string): JobDigests {
  return { program: digestProgram(program), plist: plainDigest(readOrEmpty(plist, readSmallFileNow)) };
}

function digestProgram(program: string): string {
  const place = readOrEmpty(program, () => realpathSync(program));
  const code = SERVING_FILES.map((name) => readOrEmpty(join(program, name), readFileSync));
  return plainDigest(place, ...code);
}

/** The fields of the installation's private record, or none if it is missing or damaged. */
export function readRecordFields({ record }: Layout): Record<string, unknown> {
  return parseObject(readOrEmpty(record, readSmallFileNow).toString()) ?? {};
}

export function readDigestKey(layout: Layout): string | undefined {
  const { digestKey } = readRecordFields(layout);
  return typeof digestKey === 'string' && digestKey ? digestKey : undefined;
}

/** Comments, order and encoding make no difference. */
export function digestSettingsFile(key: string, bytes: Buffer): string {
  return keyedDigest(key, JSON.stringify(Object.entries(parseSettingsFile(bytes).values).sort()));
}

/** A login has the same digest before and after its files are stored. */
export function digestLogins(key: string, services: ServiceSettings[]): SettingsDigests['logins'] {
  return Object.fromEntries(services.map(({ service, loginIdentity }) => [service, keyedDigest(key, loginIdentity)]));
}

function keyedDigest(key: string, text: string): string {
  return createHmac('sha256', key).update(text).digest('hex').slice(0, DIGEST_LENGTH);
}

function plainDigest(...parts: (string | Buffer)[]): string {
  const hash = createHash('sha256');
  for (const part of parts) hash.update(part);
  return hash.digest('hex').slice(0, DIGEST_LENGTH);
}

const readSmallFileNow = (path: string) => readSmallFile(path, false);

function readOrEmpty(path: string, read: (path: string) => string | Buffer): string | Buffer {
  try {
    return asRootIfSafe(path, () => read(path));
  } catch {
    return '';
  }
}
