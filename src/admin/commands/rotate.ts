import type { KeyObject } from 'node:crypto';
import { join } from 'node:path';
import type { Command } from 'commander';
import { describeExpiry } from '../../shared/auth/key-expiry.ts';
import { Login } from '../../shared/auth/login.ts';
import { Failure } from '../../shared/failure.ts';
import { contents, entryAt, rename, writeExactly } from '../../shared/os/files.ts';
import { keySources, type Name, type Values } from '../../shared/settings/definitions.ts';
import { environment } from '../../shared/settings/environment.ts';
import { SettingsReader } from '../../shared/settings/sources.ts';
import { UsageError } from '../../shared/terminal/inputs.ts';
import { say } from '../../shared/terminal/output.ts';
import { command } from '../../shared/terminal/program.ts';
import {
  checkKeyFlags,
  generateKey,
  type KeyFlags,
  type Registrar,
  type Registrars,
  readKey,
  readRegistrars,
  refuseTakenId,
  register,
  toPem,
  withNewKey,
} from '../keys/enrolling.ts';
import { lookUpKey, TOKEN_REFUSED } from '../keys/enrollment.ts';
import { printResult } from '../service/change-output.ts';
import { installedLayout, installedSources } from '../service/installed.ts';
import type { ChangeOptions, Reporter } from '../service/options.ts';
import type { Request } from '../service/plan/inputs.ts';
import type { Plan } from '../service/plan/plan.ts';
import { planSettings } from '../service/plan/settings.ts';
import type { Result } from '../service/result.ts';
import { type ChangeFlags, forScripts, runChange, withRestart } from '../service/run-change.ts';
import type { CurrentState } from '../service/state.ts';

/** One key serves every server, so it replaces these. */
const REPLACED: Name[] = [
  'ANKA_PROXY_CONTROLLER_KEY_ID',
  ...keySources('ANKA_PROXY_CONTROLLER_KEY'),
  'ANKA_ROOT_TOKEN',
];

/** A key that no server has refused to take, and its groups at each of them. */
interface NewKey {
  key: KeyObject;
  groupsAt: string[][];
}

export function defineRotate(program: Command): void {
  const rotate = command(program, 'rotate', 'move the service to a new key, using ANKA_ROOT_TOKEN', run);
  forScripts(withNewKey(withRestart(rotate)));
}

export function run(flags: ChangeFlags & KeyFlags): Promise<number> {
  return runChange(flags, () => {
    checkKeyFlags(flags);
    return {
      layout: installedLayout(flags),
      plan: (state, options) => planRotation(state, flags, options),
      describe: (result) => describe(result, flags.id),
    };
  });
}

function describe(result: Result, id: string): void {
  const { plan, health, worksEverywhere } = result;
  printResult(result);
  const credential = plan.desired?.servers[0]?.credential;
  if (credential?.kind === 'key' && credential.expiresAt) say(`Key ${id} ${describeExpiry(credential.expiresAt)}.`);
  if (!worksEverywhere) return;

  const { ANKA_API_KEY_ID, ANKA_PROXY_CONTROLLER_KEY_ID } = plan.desired?.installed.values ?? {};
  const hasTakenOver = health?.upstreams.every(({ keyId }) => keyId === id);
  const when = hasTakenOver ? 'This node' : 'Once `anka-auth-proxy status` shows the new id, this node';
  for (const old of new Set([ANKA_API_KEY_ID, ANKA_PROXY_CONTROLLER_KEY_ID])) {
    if (old && old !== id) say(`${when} no longer uses ${old}. That id may be deleted as soon as no other node does.`);
  }
}

/**
 * The one planner that writes: a key can be tried only once it is registered, and has to be on disk before that. So all
 * that can refuse it comes first. Its file is named by its id, so a second run goes on where the first has stopped.
 */
async function planRotation(state: CurrentState, flags: KeyFlags, options: ChangeOptions): Promise<Plan> {
  const { id } = flags;
  const installed = installedSources(state.layout);
  const reader = new SettingsReader({ ...installed, flags: { ANKA_ROOT_TOKEN: environment.ANKA_ROOT_TOKEN } });
  const registrars = await readRegistrars(reader);
  const path = join(state.layout.privateDir, `uak-${encodeURIComponent(id)}.pem`);
  const sources = { ...installed, flags: { ANKA_API_KEY_ID: id, ANKA_API_KEY_FILE: path }, without: REPLACED };
  const request: Request = { mode: 'edit', sources };

  // A key that has its final name may have been in use, and been revoked since. So it is never registered again.
  if (entryAt(path)) {
    await refuseIfRetired(registrars.servers, id, readKey(path));
    return planSettings(state, request);
  }

  const newKey = await prepareKey(path, flags, registrars, reader.values);
  const inMemory = new Map([[path, { bytes: Buffer.from(toPem(newKey.key)), mode: 0o600 }]]);
  const rehearsal = await planSettings(state, { ...request, sources: { ...sources, inMemory }, isUntriable: true });
  const groups = [...new Set(newKey.groupsAt.flat())];
  if (!flags.group && groups.length > 0) options.say(`The new key keeps the old one's groups: ${groups.join(', ')}`);
  if (options.isDryRun) return rehearsal;

  await registerKey(path, flags, newKey, registrars, options);
  const leadOfRefusal = `${id} is registered and stored, but the service keeps its present key, as`;
  return { ...(await planSettings(state, request)), leadOfRefusal };
}

const pendingAt = (path: string) => `${path}.pending`;

/** Writes nothing, here or on a server. */
async function prepareKey(path: string, flags: KeyFlags, registrars: Registrars, present: Values): Promise<NewKey> {
  const { id } = flags;
  const oldIds = {
    registry: present.ANKA_API_KEY_ID,
    controller: present.ANKA_PROXY_CONTROLLER_KEY_ID ?? present.ANKA_API_KEY_ID,
  };
  if (Object.values(oldIds).includes(id))
    throw new UsageError(`${id} is the id in use, and an id cannot be given another key; choose a new --id`);
  const groupsAt = await Promise.all(
    registrars.servers.map((server) => groupsFor(server, flags, oldIds[server.service], registrars.rootToken)),
  );
  const unfinishedKey = entryAt(pendingAt(path)) && readKey(pendingAt(path));
  await refuseTakenId(registrars, id, unfinishedKey);
  return { key: unfinishedKey ?? generateKey(), groupsAt };
}

/** The server is asked even if the groups are stated, because that shows whether it is up and takes the token. */
async function groupsFor(
  server: Registrar,
  flags: KeyFlags,
  oldId: string | undefined,
  rootToken: string,
): Promise<string[]> {
  const { service, endpoint } = server;
  const oldKey = await lookUpKey(service, endpoint, oldId ?? flags.id, rootToken);
  const refusal = (why: string) => new Error(`nothing was changed at ${endpoint.name}, as ${why}`);
  if (oldKey.state === 'token refused') throw refusal(TOKEN_REFUSED);
  if (oldKey.state === 'unreachable') throw refusal(`it cannot be reached: ${oldKey.why}`);
  if (flags.group) return flags.group;
  if (oldId && oldKey.state === 'listed') return oldKey.groups;
  throw refusal(`it did not tell the groups of the present key; name them with --group (--group '' for none)`);
}

/** The key gets the name `path` only once every server has it. */
async function registerKey(
  path: string,
  { id, ttl: ttlMs }: KeyFlags,
  { key, groupsAt }: NewKey,
  { servers, rootToken }: Registrars,
  reporter: Reporter,
): Promise<void> {
  const pending = pendingAt(path);
  if (!entryAt(pending)) writeExactly(pending, contents(0o600, toPem(key)));
  reporter.onLastingChange();
  const outcomes = await register(
    pending,
    servers.map((server, index) => [server, { id, key, ttlMs, groups: groupsAt[index] ?? [], rootToken }]),
    reporter.say,
  );
  const failed = outcomes.find((outcome) => outcome.state !== 'works');
  if (failed) {
    const cure = failed.state === 'taken' ? 'choose another --id' : 'mend the cause, and run the same command again';
    throw new Error(
      `the service keeps its present key, as ${id} is ${failed.state} at a server: ${failed.why}; ${cure}`,
    );
  }
  rename(pending, path);
}

async function refuseIfRetired(servers: Registrar[], id: string, key: KeyObject): Promise<void> {
  for (const { service, endpoint } of servers) {
    const opened = await new Login(service, endpoint, { kind: 'key', id, key: async () => key })
      .open()
      .catch(Failure.from);
    if (!(opened instanceof Failure)) continue;
    if (opened.isTransient) throw opened;
    throw new Error(
      `this node has had a key named ${id} before, which ${endpoint.name} no longer accepts; choose a new --id`,
    );
  }
}
