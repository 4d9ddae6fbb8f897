// An installed service, under the launchctl double.
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { LaunchdDouble } from '../../scripts/lib/launchd-double.ts';
import { layoutOf } from '../../src/config/layout.ts';
import { fixedPorts, launch, preloading, SHORT_KEYS } from './command.js';
import { send, statusOf } from './http.js';
import { ID, KEY, pem, startRegistry, tempFile, tempFolder } from './world.js';

export const ROOT_TOKEN = 'the-root-token';

/** Nothing is installed yet. `kind: 'daemon'` writes to /Library, so it is for the isolated tests alone. */
export async function prepare({ kind = 'agent', launchd: launchdState } = {}) {
  const [registry, ports] = [await startRegistry({ rootToken: ROOT_TOKEN }), await fixedPorts()];
  const HOME = tempFolder("anka R&D's <mac> ");
  const launchd = new LaunchdDouble(launchdState);
  onTestFinished(() => launchd.close());
  const layout = layoutOf(kind, kind === 'agent' ? HOME : '/');
  const nodeArgs = kind === 'agent' ? preloading(SHORT_KEYS) : [];
  const start = (args, env, options) => launch(args, { HOME, PATH: launchd.PATH, ...env }, { nodeArgs, ...options });
  const run = (...how) => start(...how).ended;
  const install = (more = [], ...how) => run(['install', ...(kind === 'agent' ? ['--user'] : []), ...more], ...how);
  const flags = ['--registry', registry.url, '--key-id', ID, '--key-file', tempFile(pem(KEY))];
  return {
    registry,
    ports,
    HOME,
    launchd,
    layout,
    start,
    run,
    install,
    flags,
    firstInstall: (more = [], env = {}) => install([...flags, ...more], { ...ports.env, ...env }),
    health: async () => (await send(`${ports.ops}/health`, { agent: false })).json,
    list: (method = 'GET') => statusOf(`${ports.registry}/registry/vm`, { method, agent: false }),
    settings: () => readFileSync(layout.settings, 'utf8'),
  };
}

/** Installed, and ready. */
export async function installed(more, env, options) {
  const service = await prepare(options);
  const { code, stderr } = await service.firstInstall(more, env);
  if (code !== 0) throw new Error(stderr);
  return service;
}

/** Every file of an installation but its program and log, with its mode and contents. */
export function snapshot({ home, plist }) {
  const paths = readdirSync(home, { recursive: true })
    .filter((name) => !name.startsWith('program'))
    .map((name) => join(home, name));
  const describe = (path) => [statSync(path).mode, statSync(path).isFile() && readFileSync(path, 'utf8')];
  return Object.fromEntries([...paths, plist].map((path) => [path, describe(path)]));
}

/** Without the line breaks that wrapping has put in. */
export const flat = (text) => text.replace(/\s+/g, ' ');
