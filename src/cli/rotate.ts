import { join } from 'node:path';
import { lookUpKey } from '../auth/enrollment.ts';
import { describeExpiry } from '../auth/key-expiry.ts';
import { change } from '../change/change.ts';
import { entryAt, remove } from '../change/files.ts';
import type { Wish } from '../change/plan.ts';
import { keySources } from '../config/definitions.ts';
import { environment } from '../config/environment.ts';
import type { Layout } from '../config/layout.ts';
import { SettingsReader } from '../config/sources.ts';
import { type ChangeFlags, installedLayout, installedSources, mannerOf, sayOutcome } from './changing.ts';
import { checkKeyFlags, createKey, type KeyFlags, readKey, readRegistrars, register } from './enrolling.ts';
import { say } from './output.ts';
import { EXIT, UsageError } from './shared.ts';

export async function run(options: ChangeFlags & KeyFlags): Promise<number> {
  checkKeyFlags(options);
  const layout = installedLayout(options);
  const { plan, ...outcome } = await change(layout, mannerOf(options, 'if needed'), () => enrollNext(layout, options));
  sayOutcome({ plan, ...outcome });

  const { credential } = plan.settings.services[0] ?? {};
  if (credential?.kind === 'key' && credential.expiresAt)
    say(`Key ${options.id} ${describeExpiry(credential.expiresAt)}.`);
  const { ANKA_API_KEY_ID, ANKA_PROXY_CONTROLLER_KEY_ID } = plan.installed.values;
  const when = outcome.health?.ready
    ? 'This node no longer uses'
    : 'Once `anka-auth-proxy status` shows the new id, this node no longer uses';
  for (const old of new Set([ANKA_API_KEY_ID, ANKA_PROXY_CONTROLLER_KEY_ID]))
    if (old && old !== options.id) say(`${when} ${old}. That id may be deleted as soon as no other node does.`);
  return EXIT.ok;
}

/** One key for every server. Its file is named by its id, so a second run goes on where the first has stopped. */
async function enrollNext(layout: Layout, { id, ttl: ttlMs, group }: KeyFlags): Promise<Wish> {
  const sources = installedSources(layout);
  const reader = new SettingsReader({ ...sources, flags: { ANKA_ROOT_TOKEN: environment.ANKA_ROOT_TOKEN } });
  const { servers, rootToken } = await readRegistrars(reader);
  const { ANKA_API_KEY_ID: oldId, ANKA_PROXY_CONTROLLER_KEY_ID: controllersId = oldId } = reader.values;
  const path = join(layout.secrets, `uak-${encodeURIComponent(id)}.pem`);
  const isNew = !entryAt(path);
  if (isNew && (id === oldId || id === controllersId))
    throw new UsageError(`${id} is the id in use, and an id cannot be given another key; choose a new --id`);

  const groupsAt = await Promise.all(
    servers.map(async ({ service, endpoint }) => {
      const old = service === 'controller' ? controllersId : oldId;
      return group ?? (old && (await lookUpKey(service, endpoint, old, rootToken))?.groups) ?? [];
    }),
  );
  const inherited = [...new Set(group ? [] : groupsAt.flat())];
  if (inherited.length > 0) say(`The new key keeps the old one's groups: ${inherited.join(', ')}`);
  const key = isNew ? createKey(path) : readKey(path);
  const states = await register(
    path,
    servers.map((server, index) => [server, { id, key, ttlMs, groups: groupsAt[index] || [], rootToken }]),
  );
  if (states.every((state) => state === 'works')) {
    const without = [
      'ANKA_PROXY_CONTROLLER_KEY_ID',
      ...keySources('ANKA_PROXY_CONTROLLER_KEY'),
      'ANKA_ROOT_TOKEN',
    ] as const;
    return {
      layout,
      sources: { ...sources, flags: { ANKA_API_KEY_ID: id, ANKA_API_KEY_FILE: path }, without: [...without] },
    };
  }
  if (isNew && states.every((state) => state === 'taken' || state === 'not registered')) remove(path);
  const cure = states.includes('taken') ? 'choose another --id' : 'mend the cause, and run the same command again';
  throw new Error(`the service keeps its present key; ${cure}`);
}
