// An installed service, under the launchctl double.
import { execFileSync } from 'node:child_process';
import { appendFileSync, cpSync, existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { LaunchdDouble } from '../../scripts/lib/launchd-double.ts';
import { freePort } from '../../scripts/lib/ports.ts';
import { layoutOf } from '../../src/shared/installation/layout.ts';
import { BIN, fixedPorts, launch, preloading, SHORT_KEYS } from './command.js';
import { send, statusOf } from './http.js';
import { ID, KEY, pem, startRegistry, tempFile, tempFolder, until } from './world.js';

export const AWKWARD_NAME = "anka R&D's <mac> ";
export const ROOT_TOKEN = 'the-root-token';

/** Nothing is installed yet. `kind: 'daemon'` writes to /Library, so it is for the isolated tests alone. */
export async function prepare({ kind = 'agent', launchd: launchdState, homePrefix = AWKWARD_NAME } = {}) {
  const registry = await startRegistry({ rootToken: ROOT_TOKEN });
  const ports = await fixedPorts();
  const HOME = tempFolder(homePrefix);
  const launchd = new LaunchdDouble(launchdState);
  onTestFinished(() => launchd.close());
  const layout = layoutOf(kind, kind === 'agent' ? HOME : '/');
  const nodeArgs = kind === 'agent' ? preloading(SHORT_KEYS) : [];
  const start = (args, env, options) => launch(args, { HOME, ...launchd.env, ...env }, { nodeArgs, ...options });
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
    settings: () => readFileSync(layout.settings, 'utf8'),
    ...clientsOf(ports),
  };
}

export const clientsOf = (ports) => ({
  health: async () => (await send(`${ports.ops}/health`, { agent: false })).json,
  list: (method = 'GET') => statusOf(`${ports.registry}/registry/vm`, { method, agent: false }),
});

/** Installed, and ready. */
export async function installed(more, env, options) {
  const service = await prepare(options);
  const { code, stderr } = await service.firstInstall(more, env);
  if (code !== 0) throw new Error(stderr);
  return service;
}

/** Resolves once the service, if it is loaded, has tried each server. */
export function settled({ launchd, health }) {
  const isTried = ({ state, pendingCredentials }) => state !== 'starting' && !/being tried/.test(pendingCredentials);
  return until(async () => !launchd.isLoaded || (await health().catch(() => {}))?.upstreams.every(isTried));
}

/** Ends the agent, and loads it from the plist on disk. */
export async function reboot(service) {
  const { launchd, layout } = service;
  const launchctl = (...args) => execFileSync('launchctl', args, { env: { PATH: launchd.PATH } });
  for (const { target } of launchd.jobs) launchctl('bootout', target);
  await until(() => !launchd.isLoaded);
  launchctl('bootstrap', `gui/${process.getuid()}`, layout.plist);
  await settled(service);
}

const SHAKE = ['"shake", {', '"broken", {'];
const edit = (path, [from, to]) => writeFileSync(path, readFileSync(path, 'utf8').replaceAll(from, to));

/** What can be wrong with a release. Each takes its dist/. */
export const FLAWS = {
  none() {},
  crashes: (dist) => appendFileSync(join(dist, 'serve.js'), 'process.exit(3);\n'),
  'cannot log in'(dist) {
    for (const name of readdirSync(dist)) edit(join(dist, name), SHAKE);
  },
  'passes its trial, but cannot log in': (dist) => edit(join(dist, 'serve.js'), SHAKE),
};

/** Another release of the program, as the option with which `run` and `install` use it. */
export function release(flaw = 'none') {
  const dist = join(tempFolder(), 'dist');
  cpSync(dirname(BIN), dist, { recursive: true });
  appendFileSync(join(dist, 'serve.js'), '// Another release.\n');
  FLAWS[flaw](dist);
  return { bin: join(dist, basename(BIN)) };
}

/** Edits the settings by hand: each `NAME=value` takes the place of that name's line. */
export function editSettings({ settings }, ...lines) {
  const isReplaced = (present) => lines.some((line) => present.startsWith(`${line.split('=')[0]}=`));
  const kept = readFileSync(settings, 'utf8')
    .trimEnd()
    .split('\n')
    .filter((line) => !isReplaced(line));
  writeFileSync(settings, [...kept, ...lines, ''].join('\n'));
}

/** Every file of an installation but its program and log, with its mode and contents. */
export function snapshot({ home, plist }) {
  const paths = readdirSync(home, { recursive: true })
    .filter((name) => !name.startsWith('program') && !name.startsWith('change.lock'))
    .map((name) => join(home, name));
  const describe = (path) => [statSync(path).mode, statSync(path).isFile() && readFileSync(path, 'utf8')];
  return Object.fromEntries([...paths, plist].filter(existsSync).map((path) => [path, describe(path)]));
}

/** Without the line breaks that wrapping has put in. */
export const flat = (text) => text.replace(/\s+/g, ' ');

export const deadUrl = async () => `http://127.0.0.1:${await freePort()}`;

/** Matches the result of a command. */
export const failsWith = (pattern) => ({ code: 1, stderr: expect.stringMatching(pattern) });

/** The calls that have stopped or reloaded the service. */
export const disturbances = (launchd) => launchd.calls.filter((call) => /^(bootout|kill)/.test(call));
