// Checks each step from the settings to the `anka` CLI.
import { type Health, isServing, subjectOf, type UpstreamHealth } from '../../shared/contracts/health.ts';
import { addressOf } from '../../shared/net/addresses.ts';
import { Problem } from '../../shared/problem.ts';
import { loadSettings, type ServiceSettings, type Settings } from '../../shared/settings/settings.ts';
import { SettingsError } from '../../shared/settings/sources.ts';
import { installation, type SettingsFlags } from '../../shared/terminal/inputs.ts';
import { type Finding, findingOf, hasFailed } from '../checks/findings.ts';
import { readHealth } from '../health-client.ts';
import { locate } from '../locate.ts';
import { type RecentLog, readRecentLog } from '../log-reader.ts';
import { opsAddressesOfService } from '../ops-address.ts';
import { withSudo } from '../sudo.ts';
import { checkAnkaCli } from './anka-cli.ts';
import {
  checkAccounts,
  checkKey,
  checkListeners,
  checkService,
  checkUnapplied,
  describeReadyProxy,
} from './local-checks.ts';
import { type ChosenSources, chooseSources } from './sources.ts';
import { checkSystemProxy } from './system-proxy.ts';
import { checkTraffic } from './traffic.ts';
import { checkUnusedKeys, type FindingWithCommand } from './unused-keys.ts';
import { checkUpstream } from './upstream-checks.ts';

export async function diagnose(flags: SettingsFlags, chosen = chooseSources(flags)): Promise<FindingWithCommand[]> {
  const installed = installation(flags);
  const health = installed && (await readHealth(...opsAddressesOfService(installed)).catch(() => undefined));

  const findings =
    chosen.kind === 'hidden'
      ? await examineWithoutSettings(health, readRecentLog(locate(flags).logFile))
      : await examine(flags, chosen);
  findings.push(...(await checkService(installed, health)));
  if (installed && chosen.kind === 'installed') findings.push(...checkUnusedKeys(installed, findings, health));
  return findings.map((finding) => ({ ...finding, remedy: finding.remedy && withSudo(installed, finding.remedy) }));
}

async function examine(flags: SettingsFlags, { sources, leftOut }: ChosenSources): Promise<Finding[]> {
  let settings: Settings;
  try {
    settings = await loadSettings(sources);
  } catch (error) {
    if (!(error instanceof SettingsError)) throw error;
    return [...aboutSettings('failed', error.errors), ...aboutSettings('warning', [...error.cautions, ...leftOut])];
  }

  const { ops, logFile } = locate(flags, sources);
  const log = readRecentLog(logFile);
  const servers = await Promise.all(settings.services.map((service) => checkServers(service, settings, log)));
  const health = await readHealth(...ops).catch(() => undefined);
  return [
    { check: 'settings', result: 'ok', detail: `read from ${sources.file ?? 'flags and the environment'}` },
    ...aboutSettings('warning', [...settings.cautions, ...leftOut]),
    ...(await checkAccounts(settings)),
    ...(await checkSystemProxy(settings)),
    ...withoutRepeatedExpiries(servers.flat()),
    ...(await checkListeners(settings, health)),
    ...(health ? checkUnapplied(health) : []),
    ...checkTraffic(log, health, settings.logLevel),
    ...(settings.listen.registry ? await checkAnkaCli(settings.listen.registry) : []),
  ];
}

/** For an account that may not read the settings, such as the one that pulls. It goes by the service's health. */
export async function examineWithoutSettings(health: Health | undefined, log: RecentLog): Promise<Finding[]> {
  const detail = 'this account may not read them; use sudo to check them, the key and each server';
  const skipped: Finding = { check: 'settings', result: 'skipped', detail };
  if (!health) {
    const remedy = 'run `sudo anka-auth-proxy start`; if that fails, run `doctor` with sudo';
    const problem = new Problem('not-running', 'no proxy answers', remedy);
    return [skipped, findingOf('listeners', 'failed', problem), ...checkTraffic(log, health)];
  }
  const { registry } = health.listeners;
  return [
    skipped,
    ...(await checkSystemProxy()),
    ...health.upstreams.map(aboutUpstream),
    health.reason
      ? findingOf('listeners', 'failed', new Problem('not-ready', `the proxy is not ready (${health.reason})`))
      : { check: 'listeners', result: 'ok', detail: describeReadyProxy(health) },
    ...checkUnapplied(health),
    ...checkTraffic(log, health),
    ...(registry ? await checkAnkaCli(addressOf(new URL(registry))) : []),
  ];
}

async function checkServers(service: ServiceSettings, settings: Settings, log: RecentLog): Promise<Finding[]> {
  const key = await checkKey(service, settings);
  if (key.some(hasFailed)) return key;
  const servers = await Promise.all(service.urls.map((url) => checkUpstream(service, url, settings, log.lines)));
  return [...key, ...servers.flat()];
}

/** One `Expires:` line mends a key for all of its servers. */
function withoutRepeatedExpiries(findings: Finding[]): Finding[] {
  const isFirst = (finding: Finding) => finding === findings.find(({ detail }) => detail === finding.detail);
  return findings.filter((finding) => finding.code !== 'expiry-unknown' || isFirst(finding));
}

function aboutUpstream(upstream: UpstreamHealth): Finding {
  const finding = { check: 'session', subject: subjectOf(upstream) };
  if (isServing(upstream)) return { ...finding, result: 'ok', detail: 'the proxy has one' };
  return { ...finding, result: 'failed', detail: upstream.lastError ?? 'the proxy has none yet' };
}

function aboutSettings(result: Finding['result'], problems: readonly Problem[]): Finding[] {
  return problems.map((problem) => ({
    ...findingOf('settings', result, problem),
    remedy: problem.remedy || 'correct it; see docs/settings.md',
  }));
}
