// What `connect`, `disconnect`, `install --connect` and `uninstall` have in common. Problems are returned.

import type { Health } from '../../shared/contracts/health.ts';
import { type Layout, readServiceJson } from '../../shared/installation/layout.ts';
import { addressOf, localUrl } from '../../shared/net/addresses.ts';
import { Problem } from '../../shared/problem.ts';
import { environment } from '../../shared/settings/environment.ts';
import { URL_SETTING } from '../../shared/settings/settings.ts';
import { SettingsReader, type Sources } from '../../shared/settings/sources.ts';
import { type Address, serverName } from '../../shared/settings/values.ts';
import { readHealth } from '../health-client.ts';
import { interruptible } from '../interruption.ts';
import { opsAddresses } from '../ops-address.ts';
import { installedSources } from '../service/installed.ts';
import { type CliAccount, cliAccounts } from './accounts.ts';
import { AnkaCli } from './cli.ts';
import { applyConnect, applyDisconnect, type ListPlan, planConnect, planDisconnect, readState } from './connection.ts';
import { ENTRY, isOnThisMachine, type ProxyAddresses } from './proxy-entry.ts';
import { shownUrl } from './registries.ts';

export interface ConnectionResult {
  changed: boolean;
  /** One line for each change that was made, or that a dry run would make. */
  differences: string[];
  warnings: Problem[];
  /** Each account is handled by itself, so some may have changed even if this is set. */
  problem?: Problem;
}

/** The proxy as it runs, or else as its settings describe it. */
export interface FoundProxy extends ProxyAddresses {
  health?: Health;
  hasRegistry: boolean;
  /** It is not running and its settings are hidden, so the addresses are only the built-in ones. */
  isGuessed?: boolean;
}

interface Attempt {
  /** What has changed, or what a dry run would change. */
  plan?: ListPlan;
  problem?: Problem;
}

interface Outcome extends Attempt {
  account: CliAccount;
}

/** Connects the caller's CLIs to a service that has been installed, or that a dry run would install. */
export async function connectCallers(
  layout: Layout,
  listener: Address | undefined,
  dryRun = false,
): Promise<ConnectionResult> {
  const proxy = await findProxy(installedSources(layout), layout);
  if (dryRun && listener) proxy.listener = listener;
  return connectAccounts([], { ...proxy, hasRegistry: listener !== undefined }, dryRun);
}

/** Disconnects those of the caller's CLIs that point at this service. Whatever goes wrong is only a warning. */
export async function disconnectCallers(layout: Layout, dryRun = false): Promise<ConnectionResult> {
  const proxy = await findProxy(installedSources(layout), layout);
  const { problem, ...result } = await disconnectAccounts([], proxy, dryRun);
  const isWorthSaying = ({ code }: Problem) => code !== 'no-cli' && code !== 'name-taken';
  return { ...result, warnings: result.warnings.concat(problem ?? []).filter(isWorthSaying) };
}

export function findProxy(sources: Sources, installed?: Layout): Promise<FoundProxy> {
  const reader = new SettingsReader(sources);
  const listener = reader.get('ANKA_PROXY_REGISTRY_LISTEN');
  const upstreams = reader.get(URL_SETTING.registry)?.map(serverName) ?? [];
  const stated = { listener, inUse: [], upstreams, hasRegistry: true, isGuessed: sources.isFileHidden };
  return findRunningProxy(reader, listener, installed).catch(() => stated);
}

async function findRunningProxy(reader: SettingsReader, stated: Address, installed?: Layout): Promise<FoundProxy> {
  const health = await readHealth(...opsAddresses(reader, installed ? readServiceJson(installed) : {}));
  const { registry } = health.listeners;
  const running = registry ? addressOf(new URL(registry)) : undefined;
  // While the service is down, any account can answer at its port. That must not lead a CLI to another machine.
  const listener = running && (await isOnThisMachine(running)) ? running : undefined;
  return {
    listener: listener ?? stated,
    inUse: Object.values(health.listeners).map((url) => addressOf(new URL(url))),
    upstreams: health.upstreams.filter(({ service }) => service === 'registry').map(({ url }) => url),
    health,
    hasRegistry: listener !== undefined,
  };
}

export async function connectAccounts(names: string[], proxy: FoundProxy, dryRun = false): Promise<ConnectionResult> {
  if (!proxy.hasRegistry)
    return refused(new Problem('no-registry', 'the proxy serves no registry', `set ${URL_SETTING.registry}`));
  if (!proxy.health && !dryRun)
    return refused(new Problem('not-running', 'the proxy is not running', 'see `anka-auth-proxy status`'));
  if (proxy.isGuessed) return refused(settingsAreHidden());

  const byHand = `run \`anka registry add -f ${ENTRY} ${localUrl(proxy.listener)}\` and \`anka registry set -f ${ENTRY}\``;
  const result = await interruptible((interruption) =>
    forEachCli(names, byHand, async (cli) => {
      const plan = await planConnect(await cli.registries(), proxy);
      if (!dryRun) await applyConnect(cli, plan, interruption);
      return { plan };
    }),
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
  if (proxy.isGuessed) return refused(settingsAreHidden());

  const byHand = `run \`anka registry set -f NAME\` and \`anka registry remove ${ENTRY}\``;
  return forEachCli(names, byHand, async (cli) => {
    const plan = planDisconnect(await cli.registries(), proxy);
    try {
      if (!dryRun) await applyDisconnect(cli, plan);
      return { plan };
    } catch (error) {
      // The steps that worked stay, because the proxy may be about to go.
      const after = await readState(cli).catch(() => plan.before);
      return { plan: { ...plan, after }, problem: Problem.from(error) };
    }
  });
}

function settingsAreHidden(): Problem {
  const problem = 'the proxy is not running, and this account may not read its settings';
  return new Problem('needs-root', problem, 'use sudo, and name the account');
}

const refused = (problem: Problem): ConnectionResult => ({ changed: false, differences: [], warnings: [], problem });

/** No CLI is touched unless every account exists. They then run side by side, so that several that hang cost one wait. */
async function forEachCli(
  names: string[],
  byHand: string,
  work: (cli: AnkaCli) => Promise<Attempt>,
): Promise<ConnectionResult> {
  const remedy = `to do it by hand, ${byHand} as that account`;
  let accounts: CliAccount[];
  try {
    accounts = await cliAccounts(names);
  } catch (error) {
    const { code, message } = Problem.from(error);
    return refused(new Problem(code, message, remedy));
  }

  const attempt = async (account: CliAccount): Promise<Outcome> => {
    try {
      return { account, ...(await work(new AnkaCli(account))) };
    } catch (error) {
      return { account, problem: Problem.from(error) };
    }
  };
  return summarize(await Promise.all(accounts.map(attempt)), remedy);
}

function summarize(outcomes: Outcome[], remedy: string): ConnectionResult {
  const about = ({ name }: CliAccount) => `for ${name},`;
  const differences = outcomes.flatMap(({ account, plan }) => (plan ? differencesOf(plan, account) : []));
  const warnings = outcomes.flatMap(({ account, plan }) => plan?.warnings.map((it) => it.about(about(account))) ?? []);
  const failures = outcomes.flatMap(({ account, problem }) => problem?.about(about(account)) ?? []);
  const [first] = failures;
  // The commands would make a default of a proxy through which the CLI has just failed.
  const advice = failures.some(({ code }) => code === 'list-failed') ? '' : remedy;
  const problem = first && new Problem(first.code, failures.map(({ message }) => message).join('; '), advice);
  return { changed: differences.length > 0, differences, warnings, problem };
}

function differencesOf({ before, after }: ListPlan, { name }: CliAccount): string[] {
  const shown = (url?: string) => (url ? shownUrl(url) : '(none)');
  const lines: string[] = [];
  if (before.url !== after.url) lines.push(`entry ${ENTRY}: ${shown(before.url)} -> ${shown(after.url)}`);
  if (after.defaultName && after.defaultName !== before.defaultName)
    lines.push(`default: ${before.defaultName ?? '(none)'} -> ${after.defaultName}`);
  return lines.map((line) => `anka CLI of ${name}, ${line}`);
}
