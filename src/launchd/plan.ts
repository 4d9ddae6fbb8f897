import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { keySettingOf } from '../config/credentials.ts';
import { KEY_PREFIXES, keySources, type Name, type Values } from '../config/definitions.ts';
import type { Layout, Notice } from '../config/layout.ts';
import { LISTEN_SETTING, listenersOf, type Settings } from '../config/settings.ts';
import { formatSettingsFile } from '../config/settings-file.ts';
import { readSmallFile } from '../config/small-file.ts';
import { SettingsError } from '../config/sources.ts';
import { messageOf } from '../failure.ts';
import { hostAndPort } from '../net/addresses.ts';
import type { Owner, PlannedFile } from './files.ts';
import { buildPlist } from './plist.ts';
import { type Program, planProgram, writableByOthers } from './program.ts';

/** Everything that `install` would write. Making a plan changes nothing. */
export interface Plan {
  layout: Layout;
  settings: Settings;
  /** All are under `layout.home`. */
  files: PlannedFile[];
  plist: PlannedFile;
  logFile: string;
  /** The service's account, where that is not the installing one. */
  owner?: Owner;
  warnings: string[];
}

/** The files that settings name, and what their copies are called. */
const COPIES: Partial<Record<Name, string>> = {
  ANKA_API_KEY_FILE: 'key.pem',
  ANKA_PROXY_CONTROLLER_KEY_FILE: 'controller-key.pem',
  ANKA_PROXY_CA_FILE: 'ca.pem',
  ANKA_PROXY_CERT_FILE: 'client-cert.pem',
  ANKA_PROXY_CERT_KEY_FILE: 'client-key.pem',
  ANKA_PROXY_KEYSTORE_FILE: 'client.p12',
};

const ROOT: Owner = { uid: 0, gid: 0 };

export const SETTINGS_HEADER = '# Settings of anka-auth-proxy, one NAME=value on each line. See docs/settings.md.\n';

export async function planInstall(settings: Settings, layout: Layout, program: Program, runAs?: string): Promise<Plan> {
  const anyPort = listenersOf(settings).filter(([, { port }]) => port === 0);
  if (anyPort.length > 0)
    throw new SettingsError(anyPort.map(([name]) => `${LISTEN_SETTING[name]} needs a fixed port in a service`));

  const owner = runAs ? lookUpAccount(runAs) : undefined;
  const logFile = settings.logFile ?? layout.logFile;
  const secret = (path: string, contents: Buffer | string): PlannedFile => ({
    path,
    mode: 0o600,
    owner,
    contents: () => contents,
  });
  const { values, copies } = await storedValues(settings, layout);
  const notice: Notice = { opsListen: hostAndPort(settings.listen.ops), logFile, runAs };
  const { files: programFiles, node, warnings } = planProgram(program, layout);

  const weakSpot =
    layout.kind === 'daemon' && !owner?.uid && [node, layout.program].map(writableByOthers).find(Boolean);
  if (weakSpot)
    warnings.push(
      `root would run code that another account can replace (${weakSpot}); install from a bundle, or use --run-as`,
    );

  const plist = buildPlist({ layout, node, drainMs: settings.drainMs, runAs });
  const isRootsDaemon = layout.kind === 'daemon' && process.getuid?.() === 0;
  return {
    layout,
    settings,
    files: [
      ...programFiles,
      ...copies.map(([path, contents]) => secret(path, contents)),
      secret(layout.settings, SETTINGS_HEADER + format({ ...values, ANKA_PROXY_LOG_FILE: logFile })),
      { path: layout.notice, mode: 0o644, contents: () => `${JSON.stringify(notice, null, 2)}\n` },
    ],
    // launchd refuses a daemon's plist that is not root's, or that others can write.
    plist: { path: layout.plist, mode: 0o644, owner: isRootsDaemon ? ROOT : undefined, contents: () => plist },
    logFile,
    owner,
    warnings,
  };
}

/** The settings as the service will have them: pointing at its own copies, and without what it will not use. */
async function storedValues(
  settings: Settings,
  layout: Layout,
): Promise<{ values: Values; copies: [string, Buffer | string][] }> {
  const values = { ...settings.values };
  const keys = new Map<Name, string>();
  const unused = new Set<Name>([...KEY_PREFIXES.flatMap(keySources), 'ANKA_ROOT_TOKEN']);
  for (const { service, credential } of settings.services) {
    const setting = keySettingOf(service, settings.values);
    if (credential.kind === 'root-token') unused.delete('ANKA_ROOT_TOKEN');
    if (credential.kind !== 'key' || !setting) continue;
    if (setting.endsWith('_COMMAND')) unused.delete(setting);
    else
      keys.set(
        setting.replace('_STRING', '_FILE') as Name,
        (await credential.key()).export({ type: 'pkcs1', format: 'pem' }).toString(),
      );
  }
  for (const name of unused) delete values[name];

  const copies: [string, Buffer | string][] = [];
  for (const [name, file] of Object.entries(COPIES) as [Name, string][]) {
    const original = values[name];
    const contents = keys.get(name) ?? (original && readSmallFile(original));
    if (!contents) continue;
    values[name] = join(layout.secrets, file);
    copies.push([values[name], contents]);
  }
  return { values, copies };
}

function format(values: Values): string {
  try {
    return formatSettingsFile(values);
  } catch (error) {
    throw new SettingsError([messageOf(error)]);
  }
}

function lookUpAccount(name: string): Owner {
  const id = (flag: string) =>
    Number(execFileSync('/usr/bin/id', [flag, '--', name], { encoding: 'utf8', stdio: 'pipe' }));
  try {
    return { uid: id('-u'), gid: id('-g') };
  } catch {
    throw new SettingsError([`--run-as: there is no account named ${name}; create it first`]);
  }
}
