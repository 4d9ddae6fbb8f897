import { existsSync, readFileSync, statSync } from 'node:fs';
import { checkLookUp, findUnknownNames } from '../../shared/access/check.ts';
import { fingerprint, formOf } from '../../shared/auth/private-key.ts';
import type { Health } from '../../shared/contracts/health.ts';
import type { Layout } from '../../shared/installation/layout.ts';
import { bindError, hostAndPort, localUrl } from '../../shared/net/addresses.ts';
import { Problem } from '../../shared/problem.ts';
import { keySettingOf } from '../../shared/settings/credentials.ts';
import { LISTEN_SETTING, listenersOf, type ServiceSettings, type Settings } from '../../shared/settings/settings.ts';
import { type Finding, findingOf, runChecks } from '../checks/findings.ts';
import { type JobState, LaunchdJob, NoLaunchd } from '../service/launchd/launchctl.ts';
import { commandIn } from '../service/launchd/plist.ts';
import { compareWithSettingsFile, findImpostor, howItEnded, RELOAD_DUE } from '../service/launchd/service.ts';

const REINSTALL = 'run `anka-auth-proxy install` again';
const OTHERS_MAY_WRITE = 0o022;

/** Under sudo this process acts as the service's account, so the look-up is tried with the service's rights. */
export async function checkAccounts(settings: Settings): Promise<Finding[]> {
  const problems = [...(await findUnknownNames(settings)), ...(await checkLookUp(settings, process.geteuid?.() ?? 0))];
  if (problems.length > 0) return problems.map((problem) => findingOf('accounts', 'failed', problem));
  return [{ check: 'accounts', result: 'ok', detail: 'every caller that the lists must tell apart can be identified' }];
}

export function checkKey({ service, credential }: ServiceSettings, { values, files }: Settings): Promise<Finding[]> {
  const setting = keySettingOf(service, values);
  const describe = async () => {
    if (credential.kind !== 'key' || !setting) return `none; using the ${credential.kind.replace('-', ' ')}`;
    const { id, privateKey: key } = await credential.load();
    const facts = [
      `id ${id}`,
      `RSA ${key.asymmetricKeyDetails?.modulusLength} bits`,
      fingerprint(key),
      `from ${setting}`,
    ];
    if (setting.endsWith('_STRING')) facts.push(formOf(Buffer.from(values[setting] ?? '')));
    const file = files[setting];
    if (file) facts.push(formOf(file.bytes), `mode ${file.mode.toString(8)}`);
    return facts.join(', ');
  };
  return runChecks([['key', describe]], service);
}

/** A running proxy must be ready on these ports. Without one, they must be free. */
export function checkListeners(settings: Settings, health: Health | undefined): Promise<Finding[]> {
  return runChecks([
    ['listeners', async () => (health ? checkRunningProxy(settings, health) : checkPortsFree(settings))],
  ]);
}

function checkRunningProxy(settings: Settings, health: Health): string {
  for (const [name, address] of listenersOf(settings)) {
    if (address.port === 0 || health.listeners[name] === localUrl(address)) continue;
    const problem = `the running proxy has no ${name} listener on ${hostAndPort(address)}`;
    throw new Problem('unreachable', problem, 'apply the settings with `anka-auth-proxy restart`');
  }
  if (health.reason) {
    const remedy =
      'if the checks above pass, it has other settings or less network access than this shell: reload or restart it';
    throw new Problem('unreachable', `the running proxy is not ready (${health.reason})`, remedy);
  }
  return describeReadyProxy(health);
}

export function describeReadyProxy({ pid, listeners }: Health): string {
  return `the proxy (pid ${pid}) is ready on ${Object.values(listeners).join(', ')}`;
}

async function checkPortsFree(settings: Settings): Promise<string> {
  for (const [name, address] of listenersOf(settings)) {
    const error = await bindError(address);
    const remedy = `free it, or change ${LISTEN_SETTING[name]}`;
    if (error) throw new Problem('unreachable', `${hostAndPort(address)} is not available (${error})`, remedy);
  }
  return 'no proxy is running; its ports are free';
}

/** What the running proxy should be using, but is not. */
export function checkUnapplied({ reloadError, pendingRestart, upstreams }: Health): Finding[] {
  const problems: Problem[] = [];
  if (reloadError) problems.push(new Problem('reload-failed', `the last reload failed: ${reloadError}`));
  if (pendingRestart.length > 0) {
    const problem = `${pendingRestart.join(', ')} waits for a restart`;
    problems.push(new Problem('restart-due', problem, 'run `anka-auth-proxy restart`'));
  }
  for (const { url, pendingCredentials: why } of upstreams) {
    if (why) problems.push(new Problem('credentials-pending', `new credentials are not in use at ${url}: ${why}`));
  }
  for (const error of new Set(upstreams.flatMap(({ keyCommandError }) => keyCommandError ?? [])))
    problems.push(new Problem('key-command', `the key was not refreshed: ${error}`));
  return problems.map((problem) => findingOf('running proxy', 'warning', problem));
}

export async function checkService(layout: Layout | undefined, health: Health | undefined): Promise<Finding[]> {
  if (!layout || !existsSync(layout.plist)) return [{ check: 'service', result: 'skipped', detail: 'not installed' }];
  const describe = async () => {
    checkJobFiles(layout);
    try {
      return await describeJob(layout, await new LaunchdJob(layout).inspect(), health);
    } catch (error) {
      if (error instanceof NoLaunchd) return 'the files are in place; there is no launchd here to ask';
      throw error;
    }
  };
  const findings = await runChecks([['service', describe]]);
  // A reload that has failed is reported with its cause.
  const isReloadDue = health && !health.reloadError && compareWithSettingsFile(layout, health) === 'edited';
  if (isReloadDue) findings.push(findingOf('service', 'warning', RELOAD_DUE));
  return findings;
}

function checkJobFiles({ kind, plist }: Layout): void {
  const { uid, mode } = statSync(plist);
  if (mode & OTHERS_MAY_WRITE || (kind === 'daemon' && uid !== 0))
    throw new Problem('internal', `launchd refuses ${plist} for its owner or mode`, REINSTALL);
  const [node, script] = commandIn(readFileSync(plist, 'utf8'));
  if (!node) throw new Problem('internal', `${plist} names no program`, REINSTALL);
  const missing = [node, script].find((path) => path && !existsSync(path));
  if (missing) throw new Problem('internal', `the service runs ${missing}, which is gone`, REINSTALL);
}

async function describeJob(layout: Layout, job: JobState | undefined, health: Health | undefined): Promise<string> {
  if (!job) {
    const remedy = 'run `anka-auth-proxy start`; if that fails, see that it is not switched off under Login Items';
    throw new Problem('internal', 'installed, but not loaded in launchd', remedy);
  }
  const impostor = health && (await findImpostor(layout, health));
  if (impostor) throw impostor;
  if (job.state && job.state !== 'running') {
    const problem = `${job.target} is not running: it ${howItEnded(job) ?? 'has not been started'}`;
    throw new Problem(
      'internal',
      problem,
      'run `anka-auth-proxy start`; if it stops again, see `anka-auth-proxy logs`',
    );
  }
  return `${job.target} is running`;
}
