import { join } from 'node:path';
import type { Command } from 'commander';
import { describeExpiry } from '../../shared/auth/key-expiry.ts';
import type { Service } from '../../shared/auth/login.ts';
import { formatKeyFile, type Key } from '../../shared/auth/private-key.ts';
import { contents, entryAt, rename, writeExactly } from '../../shared/os/files.ts';
import { Problem } from '../../shared/problem.ts';
import { CredentialReader, keySettingOf } from '../../shared/settings/credentials.ts';
import { isCommand, keySources, type Name } from '../../shared/settings/definitions.ts';
import { environment } from '../../shared/settings/environment.ts';
import { URL_SETTING } from '../../shared/settings/settings.ts';
import { SettingsReader } from '../../shared/settings/sources.ts';
import { UsageError } from '../../shared/terminal/inputs.ts';
import { command } from '../../shared/terminal/program.ts';
import {
  checkKeyFlags,
  generateKey,
  type KeyFlags,
  type NewKey,
  readKey,
  refuseTakenId,
  registerEverywhere,
  toPem,
  withNewKey,
} from '../keys/new-key.ts';
import { type Registrar, readRegistrars, TOKEN_REFUSED } from '../keys/registrar.ts';
import { change, type Options, type Result } from '../service/change.ts';
import {
  type ChangeFlags,
  forScripts,
  installedLayout,
  requireThisVersion,
  runChange,
  withRestart,
} from '../service/command.ts';
import { NodeRecord } from '../service/installed/record.ts';
import type { State } from '../service/installed/state.ts';
import { compareWithSettingsFile } from '../service/launchd/service.ts';
import { installedSources, type Request } from '../service/plan/inputs.ts';
import { planChange } from '../service/plan/plan.ts';
import { rotatedKeyName } from '../service/plan/stored-settings.ts';
import type { Reporter } from '../service/reporter.ts';
import { reportResult } from '../service/summary.ts';

type Flags = ChangeFlags & KeyFlags;

/** The id of the present key at each kind of server. */
type KeyIds = Partial<Record<Service, string>>;

const SERVICES: Service[] = ['registry', 'controller'];

/** One key serves every server, so it replaces these. */
const REPLACED: Name[] = [
  'ANKA_PROXY_CONTROLLER_KEY_ID',
  ...keySources('ANKA_PROXY_CONTROLLER_KEY'),
  'ANKA_ROOT_TOKEN',
];

export function defineRotate(program: Command): void {
  const rotate = command(program, 'rotate', 'move the service to a new key, using ANKA_ROOT_TOKEN', run);
  forScripts(withNewKey(withRestart(rotate)));
}

function run(flags: Flags): Promise<number> {
  const findLayout = () => {
    checkKeyFlags(flags);
    return installedLayout(flags);
  };
  return runChange(flags, findLayout, async (state, options) => {
    const result = await rotate(state, flags, options);
    reportResult(result, options);
    if (!options.dryRun) reportKeys(result, flags.id, options.reporter);
    return result.problem;
  });
}

/**
 * A key can be tried only once it is registered, and has to be on disk before that. So all that can refuse it comes
 * first. Its file is named by its id, so a second run goes on where the first has stopped.
 */
async function rotate(state: State, flags: KeyFlags, options: Options): Promise<Result> {
  const { id } = flags;
  const { reporter, dryRun } = options;
  requireThisVersion(state);
  const installed = installedSources(state.layout);
  const reader = new SettingsReader({ ...installed, flags: { ANKA_ROOT_TOKEN: environment.ANKA_ROOT_TOKEN } });
  refuseKeyCommand(reader);
  refuseEditNotInForce(state);
  const registrars = await readRegistrars(reader);

  const oldIds = presentKeyIds(reader);
  const path = join(state.layout.privateDir, rotatedKeyName(id));
  // A stored id wins over the `Id:` line of every later key, so a node that has none gets none.
  const statedId = reader.values.ANKA_API_KEY_ID && id;
  const sources = { ...installed, flags: { ANKA_API_KEY_ID: statedId, ANKA_API_KEY_FILE: path }, without: REPLACED };
  const replacedKeyIds = [...new Set(Object.values(oldIds))].filter((old) => old !== id);
  const request: Request = { mode: 'edit', sources, replacedKeyIds };
  // A key that has its final name may have been in use, and been revoked since. So it is never registered again.
  if (entryAt(path)) {
    await refuseIfRetired(registrars, readKey(path, id));
    if (new NodeRecord(state.layout).replacedKeyIds.includes(id))
      throw new Error(`a later rotation has replaced ${id}; choose a new --id, or go back to it with \`config set\``);
    return change(state, request, options);
  }

  const newKey = await prepareKey(path, flags, registrars, oldIds);
  const inMemory = new Map([[path, { bytes: Buffer.from(formatKeyFile(newKey.key)), mode: 0o600 }]]);
  const rehearsal = { ...request, sources: { ...sources, inMemory }, isUntriable: true };
  const groups = [...new Set([...newKey.groups.values()].flat())];
  if (!flags.group && groups.length > 0) reporter.say(`The new key keeps the old one's groups: ${groups.join(', ')}`);
  if (dryRun) return change(state, rehearsal, options);

  await planChange(state, rehearsal);
  await registerKey(path, newKey, reporter);
  const refusalLead = `${id} is registered and stored, but the service keeps its present key, as`;
  return change(state, { ...request, refusalLead }, options);
}

/** A key that a secret store holds must not move to this disk. */
function refuseKeyCommand({ values }: SettingsReader): void {
  const setting = SERVICES.flatMap((service) => keySettingOf(service, values) ?? []).find(isCommand);
  if (!setting) return;
  const remedy = 'make the next key with `anka-auth-proxy enroll`, and put that file in the secret store';
  throw new Problem('key-command', `nothing was changed, as ${setting} supplies the key`, remedy);
}

/** The root token must not go to a server, or through a proxy, that someone has only written into the settings file. */
function refuseEditNotInForce({ layout, service }: State): void {
  if (!service || compareWithSettingsFile(layout, service.health) !== 'edited') return;
  const problem = 'nothing was changed, as the settings file holds an edit which the service does not use';
  throw new Problem('reload-due', problem, 'check that, and run `anka-auth-proxy reload` first');
}

function presentKeyIds(reader: SettingsReader): KeyIds {
  const credentials = new CredentialReader(reader, {});
  const ids: KeyIds = {};
  for (const service of SERVICES.filter((service) => reader.values[URL_SETTING[service]])) {
    const credential = credentials.credentialOf(service);
    // The present key's file may be lost, which is one reason to rotate.
    const id = credential?.kind === 'key' ? credential.loaded?.id : reader.values.ANKA_API_KEY_ID;
    if (id) ids[service] = id;
  }
  return ids;
}

function reportKeys({ plan, health, worksEverywhere }: Result, id: string, reporter: Reporter): void {
  const credential = plan.servers[0]?.credential;
  const expiresAt = credential?.kind === 'key' && credential.loaded?.expiresAt;
  if (expiresAt) reporter.say(`Key ${id} ${describeExpiry(expiresAt)}.`);
  if (!worksEverywhere) return;

  const hasTakenOver = health?.upstreams.every(({ keyId }) => keyId === id);
  const when = hasTakenOver ? 'This node' : 'Once `anka-auth-proxy status` shows the new id, this node';
  for (const old of plan.replacedKeyIds ?? [])
    reporter.say(`${when} no longer uses ${old}. That id may be deleted as soon as no other node does.`);
}

/** Writes nothing, here or on a server. */
async function prepareKey(path: string, flags: KeyFlags, registrars: Registrar[], oldIds: KeyIds): Promise<NewKey> {
  const { id } = flags;
  if (Object.values(oldIds).includes(id))
    throw new UsageError(`${id} is the id in use, and an id cannot be given another key; choose a new --id`);
  const groups = new Map<Registrar, string[]>();
  for (const server of registrars) groups.set(server, await groupsFor(server, flags, oldIds[server.service]));
  const pending = `${path}.pending`;
  const unfinishedKey = entryAt(pending) && readKey(pending, id);
  await refuseTakenId(registrars, id, unfinishedKey);
  return { key: unfinishedKey ?? generateKey(id), path: pending, ttlMs: flags.ttl, groups };
}

/** The server is asked even if the groups are stated, because that shows whether it is up and takes the token. */
async function groupsFor(server: Registrar, flags: KeyFlags, oldId: string | undefined): Promise<string[]> {
  const { endpoint } = server;
  const oldKey = await server.lookUp(oldId ?? flags.id);
  const refusal = (why: string) => new Error(`nothing was changed at ${endpoint.name}, as ${why}`);
  if (oldKey.state === 'token refused') throw refusal(TOKEN_REFUSED);
  if (oldKey.state === 'unreachable') throw refusal(`it cannot be reached: ${oldKey.why}`);
  if (flags.group) return flags.group;
  if (oldId && oldKey.state === 'listed') return oldKey.groups;
  throw refusal(`it did not tell the groups of the present key; name them with --group (--group '' for none)`);
}

/** The key gets the name `path` only once every server has it. */
async function registerKey(path: string, newKey: NewKey, reporter: Reporter): Promise<void> {
  const { key, path: pending } = newKey;
  if (!entryAt(pending)) writeExactly(pending, contents(0o600, toPem(key)));
  reporter.changed = true;
  const [failed] = await registerEverywhere(newKey, (line) => reporter.say(line));
  if (failed) {
    const cure = failed.state === 'taken' ? 'choose another --id' : 'mend the cause, and run the same command again';
    throw new Error(
      `the service keeps its present key, as ${key.id} is ${failed.state} at a server: ${failed.why}; ${cure}`,
    );
  }
  rename(pending, path);
}

async function refuseIfRetired(servers: Registrar[], key: Key): Promise<void> {
  for (const server of servers) {
    if (await server.accepts(key)) continue;
    throw new Error(
      `this node has had a key named ${key.id} before, which ${server.endpoint.name} no longer accepts; choose a new --id`,
    );
  }
}
