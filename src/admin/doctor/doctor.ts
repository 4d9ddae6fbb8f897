import { findGrantProblems } from '../../shared/access/grants.ts';
import { type Health, isServing, subjectOf, type UpstreamHealth } from '../../shared/contracts/health.ts';
import { addressOf } from '../../shared/net/addresses.ts';
import { Problem } from '../../shared/problem.ts';
import { definitionOf, NAMES } from '../../shared/settings/definitions.ts';
import type { ServiceSettings, Settings } from '../../shared/settings/settings.ts';
import { SettingsError } from '../../shared/settings/sources.ts';
import { type Finding, findingOf, hasFailed } from '../checks/findings.ts';
import { checkAnkaCli } from './anka-cli.ts';
import { checkKey, checkListeners, checkUnapplied, describeReadyProxy } from './local-checks.ts';
import { checkLoopbackBypass, checkSystemProxy } from './system-proxy.ts';
import { checkTraffic } from './traffic/check.ts';
import type { Traffic } from './traffic/log.ts';
import { checkUpstream } from './upstream-checks.ts';

export interface Subject {
  load(): Promise<Settings>;
  file?: string;
  /** The file is the installed service's. */
  isOfService: boolean;
  /** Resolves with undefined if no proxy is running. */
  readHealth(): Promise<Health | undefined>;
  readTraffic(): Traffic;
}

/** Checks each step from the settings to the `anka` CLI. */
export async function examine({ load, file, isOfService, readHealth, readTraffic }: Subject): Promise<Finding[]> {
  let settings: Settings;
  try {
    settings = await load();
  } catch (error) {
    if (!(error instanceof SettingsError)) throw error;
    return [
      ...error.errors.map((problem) => aboutSettings('failed', problem)),
      ...error.cautions.map((problem) => aboutSettings('warning', problem)),
    ];
  }

  const traffic = readTraffic();
  const services = await Promise.all(settings.services.map((service) => checkServers(service, settings, traffic)));
  const health = await readHealth();
  const warnings = [...settings.cautions, ...(isOfService ? onlyInShell(settings) : [])];
  return [
    { check: 'settings', result: 'ok', detail: file ? `read from ${file}` : 'read from flags and the environment' },
    ...warnings.map((problem) => aboutSettings('warning', problem)),
    ...(await findGrantProblems(settings)).map((problem) => findingOf('accounts', 'failed', problem)),
    ...(await checkSystemProxy(settings)),
    ...services.flat(),
    ...(await checkListeners(settings, health)),
    ...(health ? checkUnapplied(health) : []),
    ...checkTraffic(traffic, health, settings.logLevel),
    ...(settings.listen.registry ? await checkAnkaCli(settings.listen.registry) : []),
  ];
}

/** For an account that may not read the settings, such as the one that pulls. It takes the service's word. */
export async function examineWithoutSettings(health: Health | undefined, traffic: Traffic): Promise<Finding[]> {
  const detail = 'this account may not read them; use sudo to check them, the key and each server';
  const skipped: Finding = { check: 'settings', result: 'skipped', detail };
  if (!health) {
    const remedy = 'run `sudo anka-auth-proxy start`; if that fails, run `doctor` with sudo';
    const problem = new Problem('not-running', 'no proxy answers', remedy);
    return [skipped, findingOf('listeners', 'failed', problem), ...checkTraffic(traffic, health)];
  }
  const { registry } = health.listeners;
  return [
    skipped,
    ...(await checkLoopbackBypass()),
    ...health.upstreams.map(aboutUpstream),
    health.reason
      ? findingOf('listeners', 'failed', new Problem('not-ready', `the proxy is not ready (${health.reason})`))
      : { check: 'listeners', result: 'ok', detail: describeReadyProxy(health) },
    ...checkUnapplied(health),
    ...checkTraffic(traffic, health),
    ...(registry ? await checkAnkaCli(addressOf(new URL(registry))) : []),
  ];
}

async function checkServers(service: ServiceSettings, settings: Settings, traffic: Traffic): Promise<Finding[]> {
  const key = await checkKey(service, settings);
  if (key.some(hasFailed)) return key;
  const servers = await Promise.all(service.urls.map((url) => checkUpstream(service, url, settings, traffic)));
  return [...key, ...servers.flat()];
}

function aboutUpstream(upstream: UpstreamHealth): Finding {
  const finding = { check: 'session', subject: subjectOf(upstream) };
  if (isServing(upstream)) return { ...finding, result: 'ok', detail: 'the proxy has one' };
  return { ...finding, result: 'failed', detail: upstream.lastError ?? 'the proxy has none yet' };
}

function aboutSettings(result: Finding['result'], problem: Problem): Finding {
  return { ...findingOf('settings', result, problem), remedy: problem.remedy || 'correct it; see docs/settings.md' };
}

/** What makes these checks pass must not be something that the service lacks. */
function onlyInShell({ origins }: Settings): Problem[] {
  return NAMES.filter((name) => definitionOf(name).isBorrowed && origins[name] === 'environment').map((name) => {
    const problem = `${name} comes from this shell, which the service does not see`;
    return new Problem('only-in-shell', problem, '`anka-auth-proxy install` carries it over');
  });
}
