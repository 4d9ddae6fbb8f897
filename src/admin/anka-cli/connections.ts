// Finds the proxy, and connects or disconnects the CLIs of several accounts. Problems are returned, and not thrown.
import { existsSync } from 'node:fs';
import type { Health } from '../../shared/contracts/health.ts';
import { type Layout, readServiceJson } from '../../shared/installation/layout.ts';
import { addressOf, localUrl } from '../../shared/net/addresses.ts';
import { Problem } from '../../shared/problem.ts';
import { environment } from '../../shared/settings/environment.ts';
import { SettingsReader, type Sources } from '../../shared/settings/sources.ts';
import { type Address, serverName } from '../../shared/settings/values.ts';
import { shellWord } from '../../shared/text.ts';
import { readHealth } from '../health-client.ts';
import { interruptible } from '../interruption.ts';
import { opsAddresses } from '../ops-address.ts';
import { type CliAccount, cliAccounts, otherAnkaUsers, ownUid } from './accounts.ts';
import { listRegistries } from './cli.ts';
import {
  connectCli,
  disconnectCli,
  ENTRY,
  isOnThisMachine,
  type Outcome,
  type ProxyAddresses,
  pointsAt,
} from './proxy-entry.ts';

/** Each account is handled by itself, so some may have changed even if there is a problem. */
export type ConnectionResult = Outcome & { changed: boolean };

/** The proxy as it runs, or else as its settings describe it. */
export interface FoundProxy extends ProxyAddresses {
  health?: Health;
  hasRegistry: boolean;
  /** It is not running and its settings are hidden, so the addresses are only the built-in ones. */
  isGuessed?: boolean;
}

const SETTINGS_HIDDEN = new Problem(
  'needs-root',
  'the proxy is not running, and this account may not read its settings',
  'use sudo, and name the account',
);

const DISCONNECT_BY_HAND = `run \`anka registry set -f NAME\` and \`anka registry remove ${ENTRY}\``;

export async function findProxy(sources: Sources, installed?: Layout): Promise<FoundProxy> {
  // Where there is a service, a variable in the shell must not lead a CLI to some other proxy.
  const reader = new SettingsReader(installed && existsSync(installed.plist) ? { ...sources, env: {} } : sources);
  const stated = reader.get('ANKA_PROXY_REGISTRY_LISTEN');
  try {
    const health = await readHealth(...opsAddresses(reader, installed ? readServiceJson(installed) : {}));
    const running = health.listeners.registry ? addressOf(new URL(health.listeners.registry)) : undefined;
    // While the service is down, any account can answer at its port. That must not lead a CLI to another machine.
    const listener = running && (await isOnThisMachine(running)) ? running : undefined;
    const inUse = Object.values(health.listeners).map((url) => addressOf(new URL(url)));
    const upstreams = health.upstreams.filter(({ service }) => service === 'registry').map(({ url }) => url);
    return { listener: listener ?? stated, inUse, upstreams, health, hasRegistry: listener !== undefined };
  } catch {
    const upstreams = reader.get('ANKA_PROXY_REGISTRY_URL')?.map(serverName) ?? [];
    return { listener: stated, inUse: [], upstreams, hasRegistry: true, isGuessed: sources.isFileHidden };
  }
}

export async function connectAccounts(names: string[], proxy: FoundProxy, dryRun = false): Promise<ConnectionResult> {
  if (!proxy.hasRegistry)
    return refused(new Problem('no-registry', 'the proxy serves no registry', 'set ANKA_PROXY_REGISTRY_URL'));
  if (!proxy.health && !dryRun)
    return refused(new Problem('not-running', 'the proxy is not running', 'see `anka-auth-proxy status`'));
  if (proxy.isGuessed) return refused(SETTINGS_HIDDEN);

  const byHand = `run \`anka registry add -f ${ENTRY} ${localUrl(proxy.listener)}\` and \`anka registry set -f ${ENTRY}\``;
  const result = await interruptible((interruption) =>
    forEachAccount(names, byHand, (account) => connectCli(account, proxy, dryRun, interruption)),
  );
  if (environment.ANKA_REGISTRY)
    result.warnings.push(new Problem('overridden', "ANKA_REGISTRY overrides the CLI's default here", 'unset it'));
  return result;
}

export async function disconnectAccounts(
  names: string[],
  proxy: FoundProxy,
  dryRun = false,
): Promise<ConnectionResult> {
  if (proxy.isGuessed) return refused(SETTINGS_HIDDEN);
  return forEachAccount(names, DISCONNECT_BY_HAND, (account) => disconnectCli(account, proxy, dryRun));
}

/** For `install --connect`. `listener` is the one that was installed, or that a dry run would install. */
export async function connectCallers(layout: Layout, listener?: Address, dryRun = false): Promise<ConnectionResult> {
  const proxy = await findProxy({ file: layout.settings, env: {} }, layout);
  if (dryRun && listener) proxy.listener = listener;
  return connectAccounts([], { ...proxy, hasRegistry: listener !== undefined }, dryRun);
}

/** For `uninstall`. Whatever goes wrong is only a warning, and so is each other account that stays connected. */
export async function disconnectCallers(layout: Layout, dryRun = false): Promise<ConnectionResult> {
  const proxy = await findProxy({ file: layout.settings, env: {} }, layout);
  const { problem, warnings, ...result } = await disconnectAccounts([], proxy, dryRun);
  // Without a CLI, or with an entry that is not ours, there was nothing to disconnect.
  const worthSaying = warnings.concat(problem ?? []).filter(({ code }) => code !== 'no-cli' && code !== 'name-taken');
  const others = await cliAccounts().then(otherAnkaUsers).catch(noAccounts);
  return { ...result, warnings: [...worthSaying, ...(await warnOfEach(others, proxy.listener))] };
}

/** A warning for each account whose CLI points where the registry listener no longer is. */
export async function staleConnections(former: Address, listener?: Address): Promise<Problem[]> {
  if (listener && pointsAt(localUrl(former), listener)) return [];
  const callers = await cliAccounts().catch(noAccounts);
  const others = await otherAnkaUsers(callers).catch(noAccounts);
  return warnOfEach([...callers, ...others], former, listener);
}

/** A look-up that only serves a warning must not fail the change. */
const noAccounts = (): CliAccount[] => [];

async function warnOfEach(accounts: CliAccount[], former: Address, listener?: Address): Promise<Problem[]> {
  const warningFor = async (account: CliAccount) => {
    const isConnected = await isConnectedTo(former, account);
    if (isConnected === false) return [];
    const { name, uid } = account;
    const sudo = uid !== 0 && uid === ownUid() ? '' : 'sudo ';
    const remedy = listener
      ? `run \`${sudo}anka-auth-proxy connect ${shellWord(name)}\``
      : `as ${name}, ${DISCONNECT_BY_HAND}`;
    const points = isConnected ? 'points' : 'may point';
    return new Problem('stale', `the anka CLI of ${name} ${points} at ${localUrl(former)}, which closes`, remedy);
  };
  return (await Promise.all(accounts.map(warningFor))).flat();
}

/** Undefined if the account's CLI cannot be asked. */
async function isConnectedTo(listener: Address, account: CliAccount): Promise<boolean | undefined> {
  try {
    const registries = await listRegistries(account);
    return registries.some(({ name, url, isDefault }) => (isDefault || name === ENTRY) && pointsAt(url, listener));
  } catch (error) {
    return Problem.from(error).code === 'no-cli' ? false : undefined;
  }
}

const refused = (problem: Problem): ConnectionResult => ({ changed: false, differences: [], warnings: [], problem });

/** No CLI is touched unless every account exists. They then run side by side, so that several that hang cost one wait. */
async function forEachAccount(
  names: string[],
  byHand: string,
  work: (account: CliAccount) => Promise<Outcome>,
): Promise<ConnectionResult> {
  const remedy = `to do it by hand, ${byHand} as that account`;
  const accounts = await cliAccounts(names).catch(Problem.from);
  if (accounts instanceof Problem) return refused(new Problem(accounts.code, accounts.message, remedy));

  const attempt = async (account: CliAccount) => {
    const outcome = await work(account).catch((error) => refused(Problem.from(error)));
    return { name: account.name, ...outcome };
  };
  const outcomes = await Promise.all(accounts.map(attempt));
  const differences = outcomes.flatMap(({ name, differences }) =>
    differences.map((it) => `anka CLI of ${name}, ${it}`),
  );
  const warnings = outcomes.flatMap(({ name, warnings }) => warnings.map((it) => it.about(`for ${name},`)));
  const failures = outcomes.flatMap(({ name, problem }) => problem?.about(`for ${name},`) ?? []);
  // If the CLI has just failed through the proxy, connecting it by hand would be bad advice.
  const advice = failures.some(({ code }) => code === 'list-failed') ? '' : remedy;
  const everyFailure = failures.map(({ message }) => message).join('; ');
  const problem = failures[0] && new Problem(failures[0].code, everyFailure, advice);
  return { changed: differences.length > 0, differences, warnings, problem };
}
