import { once } from 'node:events';
import { existsSync, readFileSync, statSync } from 'node:fs';
import { createServer } from 'node:net';
import { parse } from 'plist';
import { fingerprint, formOf } from '../auth/private-key.ts';
import { keySettingOf } from '../config/credentials.ts';
import type { Layout } from '../config/layout.ts';
import { LISTEN_SETTING, listenersOf, type ServiceSettings, type Settings } from '../config/settings.ts';
import { readSmallFile } from '../config/small-file.ts';
import type { Address } from '../config/values.ts';
import { codeOf, Failure } from '../failure.ts';
import { LaunchdJob, NoLaunchd, type RunLaunchctl } from '../launchd/launchctl.ts';
import { hostAndPort, localUrl } from '../net/addresses.ts';
import { readHealth } from '../ops/health-client.ts';
import { type Finding, walk } from './findings.ts';

const REINSTALL = 'run `anka-auth-proxy install` again';

export function checkKey({ service, credential }: ServiceSettings, { values }: Settings): Promise<Finding[]> {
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
    if (setting.endsWith('_FILE'))
      facts.push(formOf(readSmallFile(value)), `mode ${(statSync(value).mode & 0o777).toString(8)}`);
    return facts.join(', ');
  };
  return walk([['key', describe]], service);
}

/** A running proxy must be ready on these ports; without one, they must be free. */
export async function checkListeners(settings: Settings): Promise<Finding[]> {
  const health = await readHealth(settings.listen.ops).catch(() => undefined);
  const describe = async () => {
    for (const [name, address] of listenersOf(settings)) {
      if (health && health.listeners[name] !== localUrl(address) && address.port !== 0) {
        throw new Failure(
          'unreachable',
          `the running proxy has no ${name} listener on ${hostAndPort(address)}`,
          'restart it to apply the settings',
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
  return walk([['listeners', describe]]);
}

async function bindError(address: Address): Promise<string | undefined> {
  const server = createServer();
  try {
    await once(server.listen(address), 'listening');
    await once(server.close(), 'close');
    return undefined;
  } catch (error) {
    return codeOf(error);
  }
}

export async function checkService(layout: Layout | undefined, run: RunLaunchctl): Promise<Finding[]> {
  const skipped = (detail: string): Finding[] => [{ check: 'service', result: 'skipped', detail }];
  if (!layout || !existsSync(layout.plist)) return skipped('not installed');
  const job = await new LaunchdJob(layout, run)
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
    if (!job) throw new Failure('internal', 'installed, but not loaded in launchd', REINSTALL);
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
