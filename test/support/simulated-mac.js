// An installation whose commands and service run in this process, which is many times quicker than service.js.
// Files, sockets, the commands and the proxy are real. launchd and the program's files are simulated.
import crypto from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import * as programs from '../../src/admin/service/installed/program.ts';
import { defineProgram } from '../../src/cli.ts';
import { layoutOf } from '../../src/shared/installation/layout.ts';
import * as files from '../../src/shared/os/files.ts';
import * as tools from '../../src/shared/os/tools.ts';
import { NAMES } from '../../src/shared/settings/definitions.ts';
import * as environments from '../../src/shared/settings/environment.ts';
import { takeWarnings } from '../../src/shared/terminal/output.ts';
import { reportError } from '../../src/shared/terminal/program.ts';
import { VERSION } from '../../src/shared/version.ts';
import { fixedPorts } from './command.js';
import { AWKWARD_NAME, clientsOf, ROOT_TOKEN } from './service.js';
import { SimulatedLaunchd } from './simulated-launchd.js';
import { ID, KEY, pem, replaceBuiltin, setLimits, startRegistry, tempFile, tempFolder } from './world.js';

/** Makes a fake release, to be passed as options to `run` or `install`. SimulatedLaunchd acts out its flaw. */
export function release(flaw = 'none', version = VERSION) {
  const root = tempFolder();
  const write = (name, text) => writeFileSync(join(root, 'dist', name), text);
  mkdirSync(join(root, 'dist'));
  write('anka-auth-proxy.js', `// ${root}\n`);
  write('serve.js', flaw);
  write('manifest.json', JSON.stringify({ version, settings: NAMES }));
  return { root };
}

/** It is refused after its plan has been made, also during an outage, because this machine has no such address. */
export const REFUSED_CHANGE = [
  'config',
  'set',
  'ANKA_PROXY_OPS_LISTEN=192.0.2.1:1',
  'ANKA_PROXY_ALLOW_CLIENTS=127.0.0.1',
];

const HAS_PROC = existsSync('/proc/self/stat');

/** The calls by which a command changes the disk. */
const WRITES = ['rename', 'remove', 'makeLink', 'makeFolders', 'writeExactly', 'writeTree'];

/** Replaces functions until the returned one is called. Unlike a spy, it keeps no record of the calls. */
function replace(module, names, wrap) {
  const originals = names.map((name) => [name, Object.getOwnPropertyDescriptor(module, name)]);
  for (const name of names) Object.defineProperty(module, name, { value: wrap(module[name]), configurable: true });
  return () => {
    for (const [name, descriptor] of originals) Object.defineProperty(module, name, descriptor);
  };
}

/**
 * `killAt` is the number of the step before which the command dies, or a predicate on each step's arguments.
 * A command cannot be ended inside this process, so from then on nothing that it does has any effect.
 */
async function runCommand(args, env, { root, killAt, launchd, output }) {
  let steps = 0;
  let wasKilled = false;
  const step = (...call) => {
    wasKilled ||= typeof killAt === 'function' ? killAt(...call) : ++steps === killAt;
    if (wasKilled) throw new Error('killed');
  };
  const asStep =
    (real) =>
    (...call) => {
      // Removing what is not there changes nothing, and neither does a lock that is left behind.
      const hasEffect = !(real.name === 'remove' && !files.entryAt(call[0])) && !call[0].includes('change.lock');
      if (hasEffect) step(...call);
      return real(...call);
    };
  const collect = (name) => (text) => {
    output[name] += text;
  };
  const restorers = [
    replace(files, WRITES, asStep),
    replace(launchd, ['beforeCall'], () => step),
    replace(environments, ['environment'], () => env),
    replace(programs, ['thisProgram'], () => () => ({ root, node: process.execPath })),
  ];
  const streams = ['stdout', 'stderr'].map((name) =>
    vi.spyOn(process[name], 'write').mockImplementation(collect(name)),
  );
  takeWarnings();
  try {
    const parsed = defineProgram().parseAsync(args, { from: 'user' });
    const code = await parsed.then(() => process.exitCode, reportError);
    return wasKilled ? { code: null, stdout: '', stderr: '' } : { code, ...output };
  } finally {
    process.exitCode = undefined;
    for (const restore of restorers) restore();
    for (const stream of streams) stream.mockRestore();
  }
}

/** Nothing is installed yet. It offers what `prepare` of service.js does, but runs one command at a time. */
export async function prepare({ homePrefix = AWKWARD_NAME } = {}) {
  setLimits({ pollMs: 2, filePollMs: 20 });
  // Making a key of 4096 bits takes seconds.
  const { generateKeyPairSync } = crypto;
  replaceBuiltin(crypto, 'generateKeyPairSync', (type, options) =>
    generateKeyPairSync(type, options.modulusLength === 4096 ? { modulusLength: 1024 } : options),
  );
  // Starting `rm` and `ps` from a process of this size would take a quarter of a command's time.
  onTestFinished(
    replace(
      tools,
      ['runToolSync'],
      () =>
        (_rm, [, path]) =>
          rmSync(path, { recursive: true }),
    ),
  );
  onTestFinished(
    replace(tools, ['findTool'], (real) => (name) => (name === 'ps' && HAS_PROC ? undefined : real(name))),
  );
  const registry = await startRegistry({ rootToken: ROOT_TOKEN });
  const ports = await fixedPorts();
  const HOME = tempFolder(homePrefix);
  vi.stubEnv('HOME', HOME);
  onTestFinished(() => void vi.unstubAllEnvs());
  const layout = layoutOf('agent', HOME);
  const launchd = new SimulatedLaunchd(layout);
  const first = release();

  // Unless a release is given, `install` runs from the first release's folder, and any other command from the installed one.
  const usualRoot = ([name]) =>
    name !== 'install' && existsSync(layout.program) ? realpathSync(layout.program) : first.root;
  const start = (args, env, options) => {
    const output = { stdout: '', stderr: '' };
    const ended = runCommand(args, { HOME, ...env }, { root: usualRoot(args), ...options, launchd, output });
    return { output, ended };
  };
  const run = (...how) => start(...how).ended;
  const install = (more = [], ...how) => run(['install', '--user', ...more], ...how);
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
    firstInstall: (more = [], env = {}, options = {}) =>
      install([...flags, ...more], { ...ports.env, ...env }, options),
    settings: () => readFileSync(layout.settings, 'utf8'),
    ...clientsOf(ports),
  };
}

/** Installed, and ready. */
export async function installed(more, env) {
  const service = await prepare();
  const { code, stderr } = await service.firstInstall(more, env);
  if (code !== 0) throw new Error(stderr);
  return service;
}
