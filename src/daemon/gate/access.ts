// Who may do what, and how a refusal tells the operator to allow it.

import {
  accessOf,
  allows,
  assignmentToAllow,
  commonAccess,
  type GuardedListener,
  grantsOf,
} from '../../shared/access/grants.ts';
import { Failure } from '../../shared/failure.ts';
import { layoutAround } from '../../shared/installation/layout.ts';
import { isLoopback } from '../../shared/net/addresses.ts';
import { ownAccount } from '../../shared/os/accounts.ts';
import { ACCOUNTS_SETTING, type Settings } from '../../shared/settings/settings.ts';
import type { Access, Grant } from '../../shared/settings/values.ts';
import { shellWord } from '../../shared/text.ts';
import type { Caller } from './callers.ts';

/** The rules of one listener. */
export class AccessRules {
  readonly #listener: GuardedListener;
  readonly #settings: Settings;
  readonly #grants: Grant[];
  readonly #commonAccess?: Access;

  constructor(listener: GuardedListener, settings: Settings) {
    this.#listener = listener;
    this.#settings = settings;
    this.#grants = grantsOf(listener, settings, ownAccount());
    this.#commonAccess = commonAccess(this.#grants);
  }

  /** True if any caller from that address may do it, so that the request need not wait for a look-up. */
  isOpenToAll(needed: Access, address = ''): boolean {
    const { registryAccess, otherMachinesAccess } = this.#settings;
    const limit = isLoopback(address) ? registryAccess : otherMachinesAccess;
    return allows(this.#commonAccess, needed) && allows(limit, needed);
  }

  /** Gives the refusal, if there is one. */
  judge(caller: Caller, method: string, needed: Access): Failure | undefined {
    const { registryAccess, otherMachinesAccess } = this.#settings;
    const limit = caller.kind === 'machine' ? otherMachinesAccess : registryAccess;
    const refused = `${method} is not allowed to ${describe(caller)}`;
    const access = caller.kind === 'account' ? accessOf(caller, this.#grants) : this.#commonAccess;
    const forAccount =
      caller.kind === 'account' && !allows(access, needed)
        ? [assignmentToAllow(this.#listener, this.#grants, caller, needed)]
        : [];

    if (!allows(limit, needed)) {
      const remedy = this.#howToSet([`ANKA_PROXY_REGISTRY_ACCESS=${needed}`, ...forAccount]);
      const warning = allows(needed, registryAccess) ? '' : ", which also keeps this Mac's accounts from deleting";
      return new Failure('access-limit', `${refused}, because ${limit} access is the limit`, remedy + warning);
    }
    if (caller.kind === 'machine' || allows(access, needed)) return undefined;
    if (caller.kind === 'unknown') {
      const problem = `the caller's account cannot be found (${caller.why}), and ${ACCOUNTS_SETTING[this.#listener]} needs it`;
      return new Failure('account-unknown', problem, 'try again, or see `anka-auth-proxy doctor`');
    }
    const problem = access
      ? `${refused}, which has ${access} access`
      : `${describe(caller)} is not allowed to use the ${this.#listener}`;
    return new Failure('account-not-allowed', problem, this.#howToSet(forAccount));
  }

  #howToSet(assignments: string[]): string {
    const words = assignments.map(shellWord);
    const { settingsPath } = this.#settings;
    const layout = settingsPath && layoutAround(settingsPath);
    if (!layout)
      return `to allow it, start \`serve\` with \`--set ${words.join(' --set ')}\`, or use \`config set\` once it is installed`;
    const command = layout.kind === 'daemon' ? 'sudo anka-auth-proxy config set' : 'anka-auth-proxy config set --user';
    return `to allow it, run \`${command} ${words.join(' ')}\``;
  }
}

function describe(caller: Caller): string {
  if (caller.kind === 'account') return `account ${caller.name}`;
  return caller.kind === 'machine' ? `the machine at ${caller.address}` : 'this caller';
}
