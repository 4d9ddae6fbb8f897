import type { KeyObject } from 'node:crypto';
import { join } from 'node:path';
import { lookUpKey } from '../auth/enrollment.ts';
import { describeExpiry } from '../auth/key-expiry.ts';
import { Login } from '../auth/login.ts';
import { change } from '../change/change.ts';
import type { RequestedChange } from '../change/plan.ts';
import { keySources, type Name } from '../config/definitions.ts';
import { environment } from '../config/environment.ts';
import type { Layout } from '../config/layout.ts';
import { SettingsReader } from '../config/sources.ts';
import { Failure } from '../failure.ts';
import { contents, entryAt, rename, writeExactly } from '../system/files.ts';
import { type ChangeFlags, changeOptions, installedLayout, installedSources, sayOutcome } from './changing.ts';
import {
  checkKeyFlags,
  generateKey,
  type KeyFlags,
  type Registrar,
  readKey,
  readRegistrars,
  register,
  toPem,
} from './enrolling.ts';
import { say } from './output.ts';
import { EXIT, UsageError } from './shared.ts';

export async function run(options: ChangeFlags & KeyFlags): Promise<number> {
  checkKeyFlags(options);
  const layout = installedLayout(options);
  const { plan, ...outcome } = await change(layout, changeOptions(options, 'if needed'), () =>
    enrollNext(layout, options),
  );
  sayOutcome({ plan, ...outcome });

  const { credential } = plan.settings.services[0] ?? {};
  if (credential?.kind === 'key' && credential.expiresAt)
    say(`Key ${options.id} ${describeExpiry(credential.expiresAt)}.`);
  const { ANKA_API_KEY_ID, ANKA_PROXY_CONTROLLER_KEY_ID } = plan.installed.values;
  const when = outcome.health?.upstreams.every(({ keyId }) => keyId === options.id)
    ? 'This node no longer uses'
    : 'Once `anka-auth-proxy status` shows the new id, this node no longer uses';
  for (const old of new Set([ANKA_API_KEY_ID, ANKA_PROXY_CONTROLLER_KEY_ID]))
    if (old && old !== options.id) say(`${when} ${old}. That id may be deleted as soon as no other node does.`);
  return EXIT.ok;
}

/**
 * One key for every server. Its file is named by its id, so a second run goes on where the first has stopped. Only a
 * pending key is ever registered: one that has lost that name may have been in use, and been revoked since.
 */
async function enrollNext(layout: Layout, { id, ttl: ttlMs, group }: KeyFlags): Promise<RequestedChange> {
  const sources = installedSources(layout);
  const reader = new SettingsReader({ ...sources, flags: { ANKA_ROOT_TOKEN: environment.ANKA_ROOT_TOKEN } });
  const { servers, rootToken } = await readRegistrars(reader);
  const { ANKA_API_KEY_ID: oldId, ANKA_PROXY_CONTROLLER_KEY_ID: controllersId = oldId } = reader.values;
  const path = join(layout.secrets, `uak-${encodeURIComponent(id)}.pem`);
  const pending = `${path}.pending`;

  if (entryAt(path)) {
    await refuseIfRetired(servers, id, readKey(path));
  } else {
    if (id === oldId || id === controllersId)
      throw new UsageError(`${id} is the id in use, and an id cannot be given another key; choose a new --id`);
    const groupsAt = await Promise.all(
      servers.map(
        (server) => group ?? groupsOf(server, server.service === 'controller' ? controllersId : oldId, rootToken),
      ),
    );
    const inherited = [...new Set(group ? [] : groupsAt.flat())];
    if (inherited.length > 0) say(`The new key keeps the old one's groups: ${inherited.join(', ')}`);
    if (!entryAt(pending)) writeExactly(pending, contents(0o600, toPem(generateKey())));
    const key = readKey(pending);
    const states = await register(
      pending,
      servers.map((server, index) => [server, { id, key, ttlMs, groups: groupsAt[index] ?? [], rootToken }]),
    );
    if (states.some((state) => state !== 'works')) {
      const cure = states.includes('taken') ? 'choose another --id' : 'mend the cause, and run the same command again';
      throw new Error(`the service keeps its present key; ${cure}`);
    }
    rename(pending, path);
  }
  const without: Name[] = [
    'ANKA_PROXY_CONTROLLER_KEY_ID',
    ...keySources('ANKA_PROXY_CONTROLLER_KEY'),
    'ANKA_ROOT_TOKEN',
  ];
  return { layout, sources: { ...sources, flags: { ANKA_API_KEY_ID: id, ANKA_API_KEY_FILE: path }, without } };
}

async function groupsOf(
  { service, endpoint }: Registrar,
  oldId: string | undefined,
  rootToken: string,
): Promise<string[]> {
  const groups = oldId && (await lookUpKey(service, endpoint, oldId, rootToken))?.groups;
  if (groups) return groups;
  const remedy = `check the server and ANKA_ROOT_TOKEN, or name them with --group (--group '' for none)`;
  throw new Error(`${endpoint.name} did not tell the groups of the present key, so nothing was changed; ${remedy}`);
}

async function refuseIfRetired(servers: Registrar[], id: string, key: KeyObject): Promise<void> {
  for (const { service, endpoint } of servers) {
    const outcome = await new Login(service, endpoint, { kind: 'key', id, key: async () => key })
      .open()
      .catch(Failure.from);
    if (!(outcome instanceof Failure)) continue;
    if (outcome.mayPass) throw outcome;
    throw new Error(
      `this node has had a key named ${id} before, which ${endpoint.name} no longer accepts; choose a new --id`,
    );
  }
}
