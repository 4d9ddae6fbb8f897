// What a list of accounts grants to whom.

import type { Identity } from '../os/accounts.ts';
import { ACCOUNTS_SETTING, type Settings } from '../settings/settings.ts';
import { ACCESS_LEVELS, type Access, EVERYONE, type Grant } from '../settings/values.ts';

export type GuardedListener = keyof typeof ACCOUNTS_SETTING;

export function allows(granted: Access | undefined, needed: Access): boolean {
  return granted !== undefined && ACCESS_LEVELS.indexOf(granted) >= ACCESS_LEVELS.indexOf(needed);
}

/** In a default list, the service's own account counts as root does, since it can read the key anyway. */
export function grantsOf(listener: GuardedListener, settings: Settings, service: Omit<Identity, 'groups'>): Grant[] {
  const grants = settings.grants[listener];
  const isDefault = settings.values[ACCOUNTS_SETTING[listener]] === undefined;
  if (!isDefault || service.uid === 0) return grants;
  return [...grants, { name: service.name, isGroup: false, access: 'manage' }];
}

/** An account's own entry decides; else the highest of its groups; else `*`. */
export function accessOf(identity: Identity, grants: Grant[]): Access | undefined {
  const own = grants.filter((grant) => namesAccount(grant, identity));
  const ofGroups = grants.filter(({ name, isGroup }) => isGroup && identity.groups.includes(name));
  return levelsIn(own).at(-1) ?? levelsIn(ofGroups).at(-1) ?? levelsIn(grants.filter(isEveryone)).at(-1);
}

/** What every local account gets, so that nobody has to be looked up for it. */
export function commonAccess(grants: Grant[]): Access | undefined {
  return grants.some(isEveryone) ? levelsIn(grants)[0] : undefined;
}

export const isEveryone = ({ name, isGroup }: Grant): boolean => name === EVERYONE && !isGroup;

export function namesAccount(grant: Grant, { name, uid }: Omit<Identity, 'groups'>): boolean {
  return !grant.isGroup && (grant.name === name || grant.name === String(uid));
}

/** The setting that gives an account this access, and leaves all others as they are. */
export function assignmentToAllow(
  listener: GuardedListener,
  grants: Grant[],
  identity: Identity,
  access: Access,
): string {
  const others = grants.filter((grant) => !namesAccount(grant, identity));
  const entries = [...others, { name: identity.name, isGroup: false, access }].map(({ name, isGroup, access }) => {
    const who = isGroup ? `%${name}` : name;
    return listener === 'queue' ? who : `${who}:${access}`;
  });
  return `${ACCOUNTS_SETTING[listener]}=${entries.join(',')}`;
}

/** From the lowest. */
function levelsIn(grants: Grant[]): Access[] {
  return ACCESS_LEVELS.filter((level) => grants.some(({ access }) => access === level));
}
