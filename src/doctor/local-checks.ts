import { existsSync, readFileSync, statSync } from 'node:fs';
import { parse } from 'plist';
import { fingerprint, formOf } from '../auth/private-key.ts';
import { keySettingOf } from '../config/credentials.ts';
import type { Layout } from '../config/layout.ts';
import { LISTEN_SETTING, listenersOf, type ServiceSettings, type Settings } from '../config/settings.ts';
import { Failure } from '../failure.ts';
import { LaunchdJob, NoLaunchd } from '../launchd/launchctl.ts';
import { whyNotTheService } from '../launchd/service.ts';
import { bindError, hostAndPort, localUrl } from '../net/addresses.ts';
import type { Health } from '../ops/health.ts';
import { type Finding, fromText, walk } from './findings.ts';

const REINSTALL = 'run `anka-auth-proxy install` again';

export function checkKey({ service, credential }: ServiceSettings, { values, files }: Settings): Promise<Finding[]> {
  const setting = keySettingOf(service, values);
  const describe = async () => {
    if (credential.kind !== 'key' || !setting) return `none; using the ${credential.kind.replace('-', ' ')}`;
    const key = await credential.key();
    const value = values[setting] ?? '';
    const facts = [
      `id ${credential.id}`,
      `RSA ${key.asymmetricKeyDetails?.modulusLength} bits`,
      fingerprint(key),
      `from ${setting}`,
    ];
    if (setting.endsWith('_STRING')) facts.push(formOf(Buffer.from(value)));
    const file = files[setting];
    if (file) facts.push(formOf(file.bytes), `mode ${file.mode.toString(8)}`);
    return facts.join(', ');
  };
  return walk([['key', describe]], service);
}

/** A running proxy must be ready on these ports; without one, they must be free. */
export async function checkListeners(settings: Settings, health: Health | undefined): Promise<Finding[]> {
  const describe = async () => {
    for (const [name, address] of listenersOf(settings)) {
      if (health && health.listeners[name] !== localUrl(address) && address.port !== 0) {
        throw new Failure(
          'unreachable',
          `the running proxy has no ${name} listener on ${hostAndPort(address)}`,
          'apply the settings with `anka-auth-proxy restart`',
        );
      }
      const error = !health && (await bindError(address));
      if (error)
        throw new Failure(
          'unreachable',
          `${hostAndPort(address)} is not available (${error})`,
          `free it, or change ${LISTEN_SETTING[name]}`,
        );
    }
    if (health?.reason) {
      const remedy =
        'if the checks above pass, it has other settings or less network access than this shell: reload or restart it';
      throw new Failure('unreachable', `the running proxy is not ready (${health.reason})`, remedy);
    }
    return health
      ? `the proxy (pid ${health.pid}) is ready on ${Object.values(health.listeners).join(', ')}`
      : 'no proxy is running; its ports are free';
  };
  const { reloadError, pendingRestart = [], upstreams = [] } = health ?? {};
  const unapplied = [
    reloadError && `the last reload failed: ${reloadError}`,
    pendingRestart.length > 0 && `${pendingRestart.join(', ')} waits for a restart; run \`anka-auth-proxy restart\``,
    ...upstreams.map(({ url, pendingCredentials: why }) => why && `new credentials are not in use at ${url}: ${why}`),
  ];
  const warnings = unapplied.flatMap((text) => (text ? fromText('running proxy', 'warning', text) : []));
  return [...(await walk([['listeners', describe]])), ...warnings];
}

export async function checkService(layout: Layout | undefined, health: Health | undefined): Promise<Finding[]> {
  const skipped = (detail: string): Finding[] => [{ check: 'service', result: 'skipped', detail }];
  if (!layout || !existsSync(layout.plist)) return skipped('not installed');
  const job = await new LaunchdJob(layout)
    .inspect()
    .catch((error: unknown) => (error instanceof NoLaunchd ? error : undefined));

  const describe = async () => {
    const { uid, mode } = statSync(layout.plist);
    if (mode & 0o022 || (layout.kind === 'daemon' && uid !== 0)) {
      throw new Failure('internal', `launchd refuses ${layout.plist} for its owner or mode`, REINSTALL);
    }
    const { ProgramArguments: command } = parse(readFileSync(layout.plist, 'utf8')) as { ProgramArguments: string[] };
    const missing = command.slice(0, 2).find((path) => !existsSync(path));
    if (missing) throw new Failure('internal', `the service runs ${missing}, which is gone`, REINSTALL);
    if (job instanceof NoLaunchd) return 'the files are in place; there is no launchd here to ask';
    if (!job)
      throw new Failure(
        'internal',
        'installed, but not loaded in launchd',
        `see that it is not switched off under Login Items, and ${REINSTALL}`,
      );
    const stranger = health && (await whyNotTheService(layout, health));
    if (stranger) throw new Failure('internal', ...(stranger.split('; ') as [string, string]));
    if (job.state && job.state !== 'running') {
      throw new Failure(
        'internal',
        `${job.target} is not running (last exit code: ${job.lastExit})`,
        'see `anka-auth-proxy logs`',
      );
    }
    return `${job.target} is running`;
  };
  return walk([['service', describe]]);
}
