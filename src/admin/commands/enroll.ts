import { writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import type { Command } from 'commander';
import { fingerprint, type Key } from '../../shared/auth/private-key.ts';
import { codeOf } from '../../shared/failure.ts';
import { absolute } from '../../shared/os/paths.ts';
import { asRootIfSafe } from '../../shared/os/rights.ts';
import type { Name, Values } from '../../shared/settings/definitions.ts';
import { SettingsReader, type Sources } from '../../shared/settings/sources.ts';
import { serverName } from '../../shared/settings/values.ts';
import { withServers } from '../../shared/terminal/flags.ts';
import { EXIT, type SettingsFlags, sourcesOf } from '../../shared/terminal/inputs.ts';
import { print, say, warn } from '../../shared/terminal/output.ts';
import { command } from '../../shared/terminal/program.ts';
import { printable, shellWord } from '../../shared/text.ts';
import {
  checkKeyFlags,
  generateKey,
  type KeyFlags,
  readKey,
  readKeyFile,
  refuseTakenId,
  registerEverywhere,
  toPem,
  withNewKey,
} from '../keys/new-key.ts';
import { readRegistrars } from '../keys/registrar.ts';

const URL_SETTINGS = ['ANKA_PROXY_REGISTRY_URL', 'ANKA_PROXY_CONTROLLER_URL'] as const;
const SERVER_SETTINGS: Name[] = [...URL_SETTINGS, 'ANKA_PROXY_PUSH_URL'];

export function defineEnroll(program: Command): void {
  const enroll = command(program, 'enroll', 'make a key and register it, using ANKA_ROOT_TOKEN', run);
  withNewKey(withServers(enroll))
    .requiredOption('--out <file>', 'where to write the private key')
    .option('--resume', 'finish an enrolment that failed, with the key that is already in --out');
}

export async function run(options: SettingsFlags & KeyFlags & { out: string; resume?: boolean }): Promise<number> {
  const { id, ttl: ttlMs, group = [] } = options;
  checkKeyFlags(options);
  const reader = new SettingsReader(narrowSources(options));
  const registrars = await readRegistrars(reader);
  reader.cautions.forEach(warn);

  const path = absolute(options.out);
  const unfinishedKey = options.resume ? readKey(path, id) : undefined;
  await refuseTakenId(registrars, id, unfinishedKey);
  const key = unfinishedKey ?? createKey(path, id);
  print(`Private key: ${printable(path)}\n  ${fingerprint(key.privateKey)}`);

  const groups = new Map(registrars.map((server) => [server, group]));
  const failures = await registerEverywhere({ key, path, ttlMs, groups }, say);
  print();
  if (failures.length === 0) {
    const idFlag = readKeyFile(path).id ? '' : `--key-id ${shellWord(id)} `;
    print(`Use it with: ${idFlag}--key-file ${shellWord(path)}`);
    return EXIT.ok;
  }
  const cure = failures.some(({ state }) => state === 'taken')
    ? 'Run the same command with another --id, and'
    : 'Mend the cause, then run the same command';
  say(`The private key is kept. ${cure} with --resume.`);
  return EXIT.failed;
}

function createKey(path: string, id: string): Key {
  const key = generateKey(id);
  try {
    asRootIfSafe(dirname(path), () => writeFileSync(path, toPem(key), { flag: 'wx', mode: 0o600, flush: true }));
  } catch (error) {
    const code = codeOf(error);
    if (code !== 'EEXIST') throw new Error(`${path} cannot be written (${code}); choose another --out`);
    const remedy = 'choose another --out, or add --resume to register that key';
    throw new Error(`${path} exists, and is never overwritten; ${remedy}`);
  }
  return key;
}

/**
 * The root token must reach no server that the operator did not mean. So all servers come from one place. And the
 * installed settings, which may hold a token and a client certificate, count only for servers that they name themselves.
 */
function narrowSources(options: SettingsFlags): Sources {
  const sources = sourcesOf(options);
  const { file, env, flags, without = [] } = sources;
  const fromFile = new SettingsReader({ file, without, env: {} });
  const place = placeOfServers(sources, fromFile.values, options.config !== undefined);
  if (!place) return sources;

  const urls = Object.fromEntries(URL_SETTINGS.map((name) => [name, place[name]]));
  const unset = Object.fromEntries(SERVER_SETTINGS.map((name) => [name, undefined]));
  const narrowed = { env: { ...env, ...unset }, flags: { ...flags, ...unset, ...urls } };

  const named = serversOf(new SettingsReader({ env: {}, flags: urls }));
  const isFileMeant = options.config || named.every((name) => serversOf(fromFile).includes(name));
  if (!file || !isFileMeant) return narrowed;
  // The file may be a pipe, which can be read only once.
  const inMemory = fromFile.settingsFile && new Map([[file, fromFile.settingsFile]]);
  return { ...narrowed, file, inMemory, without: [...without, ...SERVER_SETTINGS] };
}

/** The first of these to name a server: the flags, `--config`, the environment and the installed settings. */
function placeOfServers({ flags = {}, env }: Sources, inFile: Values, isFileGiven: boolean): Values | undefined {
  // An empty flag, as from an unset variable, must not stand for the installed servers.
  if (URL_SETTINGS.some((name) => flags[name] !== undefined)) return flags;
  const places: Values[] = isFileGiven ? [inFile, env] : [env, inFile];
  return places.find((values) => URL_SETTINGS.some((name) => values[name]?.trim()));
}

function serversOf(reader: SettingsReader): string[] {
  return URL_SETTINGS.flatMap((name) => reader.get(name) ?? []).map(serverName);
}
