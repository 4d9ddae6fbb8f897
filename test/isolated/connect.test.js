// `connect` as root, for real accounts. The CLI is a stand-in.
import { execFileSync } from 'node:child_process';
import {
  chmodSync,
  chownSync,
  existsSync,
  mkdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { afterEach, expect, test } from 'vitest';
import { layoutOf } from '../../src/shared/installation/layout.ts';
import { addAccount } from '../support/accounts.js';
import { readList, standInCli } from '../support/anka-cli.js';
import { cli } from '../support/command.js';
import { deadUrl, flat, installed } from '../support/service.js';
import { startPair, tempFolder, until } from '../support/world.js';

const withHome = (name, ...flags) => {
  const home = `/home/${name} at home`;
  return { ...addAccount(name, '--create-home', '--home-dir', home, ...flags), home };
};
execFileSync('/usr/sbin/groupadd', ['builders']);
const caller = withHome('caller');
const runner = withHome('runner', '--groups', 'builders', '--shell', '/usr/sbin/nologin');
const root = { home: '/root' };
addAccount('keeper');

afterEach(() => {
  const lists = [root, caller, runner].flatMap(({ home }) => [join(home, '.anka'), join(home, 'saw')]);
  for (const path of [...lists, '/Library', '/Applications', '/usr/local/bin/anka'])
    rmSync(path, { recursive: true, force: true });
});

const TELLS_ALL = { before: '{ /usr/bin/id; export -p; } > "$HOME/saw"' };
const seenBy = ({ home }) => readFileSync(join(home, 'saw'), 'utf8');

/** As `sudo` on macOS, which keeps HOME and PATH. */
const SUDO = { SUDO_USER: caller.name, HOME: caller.home };

async function setUp() {
  const { proxy, url } = await startPair();
  const env = { HOME: root.home, ANKA_PROXY_OPS_LISTEN: new URL(proxy.ops).host };
  return { connected: [`proxy ${url} *`], run: (args, more, options) => cli(args, { ...env, ...more }, options) };
}

/** As Homebrew's, and with a program that tells who ran it. */
function callersFolder(...programs) {
  const folder = tempFolder();
  for (const name of programs)
    writeFileSync(join(folder, name), `#!/bin/sh\n/usr/bin/id -un >> "${folder}/ran"\nexit 1\n`, { mode: 0o755 });
  chmodSync(folder, 0o755);
  chownSync(folder, caller.uid, caller.gid);
  const ran = join(folder, 'ran');
  return { folder, whoRan: () => (existsSync(ran) ? [...new Set(readFileSync(ran, 'utf8').trim().split('\n'))] : []) };
}

test("under sudo, root's and the caller's CLI each run as that account, also beside a service account", async () => {
  const { run, ports, launchd } = await installed(['--run-as', 'keeper'], {}, { kind: 'daemon' });
  const env = { ...SUDO, PATH: `${standInCli(TELLS_ALL)}:${launchd.PATH}` };
  expect(await run(['connect'], env)).toMatchObject({ code: 0, stderr: '' });
  for (const { home } of [root, caller]) expect(readList(home)).toEqual([`proxy ${ports.registry} *`]);
  expect(seenBy(root)).toMatch(/^uid=0\(root\) gid=0\(root\) groups=0\(root\)\n/);
  expect(statSync(join(caller.home, '.anka/entries')).uid).toBe(caller.uid);
  expect(flat((await run(['doctor'], env)).stdout)).toMatch(/of root uses the proxy.*of caller uses the proxy/);
  expect((await run(['disconnect'], env)).code).toBe(0);
  expect([root, caller].flatMap(({ home }) => readList(home))).toEqual([]);
});

test('a named account needs no shell, gets its home and all its groups, and nothing of our environment', async () => {
  const { run, connected } = await setUp();
  const secrets = { ANKA_ROOT_TOKEN: 'withheld-token', AWS_SECRET_ACCESS_KEY: 'withheld' };
  expect((await run(['connect', runner.name], { ...SUDO, ...secrets, PATH: standInCli(TELLS_ALL) })).code).toBe(0);
  expect([runner, root, caller].map(({ home }) => readList(home))).toEqual([connected, [], []]);
  expect(seenBy(runner)).toContain(execFileSync('id', [runner.name], { encoding: 'utf8' }));
  expect(seenBy(runner)).toContain('builders');
  expect(seenBy(runner)).not.toContain('withheld');
});

test("root keeps out of a HOME that is another account's, also without sudo", async () => {
  const { run, connected } = await setUp();
  await run(['connect'], { HOME: caller.home, PATH: standInCli() });
  expect([root, caller].map(({ home }) => readList(home))).toEqual([connected, []]);
});

test('no variable makes root run other code, and root takes no HOME in which others can write', async () => {
  const { run, connected } = await setUp();
  const HOME = tempFolder();
  chmodSync(HOME, 0o1777);
  const shell = { HOME, PATH: standInCli(TELLS_ALL), BASH_ENV: '/withheld', PYTHONPATH: '/withheld' };
  await run(['connect'], shell);
  expect(readList(root.home)).toEqual(connected);
  expect(seenBy(root)).not.toContain('withheld');
  await run(['connect', 'root'], { ...shell, ...SUDO, ANKA_LOG_DIR: '/withheld' });
  expect(seenBy(root)).not.toContain('withheld');
});

test('a new port and `uninstall` say what to run for each other account that is connected', async () => {
  const { run, ports, launchd } = await installed([], {}, { kind: 'daemon' });
  const env = { HOME: root.home, PATH: `${standInCli()}:${launchd.PATH}` };
  await run(['disconnect', caller.name], env);
  await run(['connect', runner.name], env);

  const next = await deadUrl();
  const moved = await run(['config', 'set', `ANKA_PROXY_REGISTRY_LISTEN=${new URL(next).host}`], env);
  expect(flat(moved.stderr)).toMatch(`runner points at ${ports.registry}`);
  expect(flat(moved.stderr)).toContain('run `sudo anka-auth-proxy connect runner`');
  await run(['connect', runner.name], env);
  expect(readList(runner.home)).toEqual([`proxy ${next} *`]);

  const { code, stderr } = await run(['uninstall'], env);
  expect(code).toBe(0);
  expect(flat(stderr)).toMatch(new RegExp(`runner points at ${next}.*as runner, run .*anka registry remove proxy`));
  expect(stderr).not.toContain(caller.name);
  expect(readList(runner.home)).toEqual([`proxy ${next} *`]);
});

test('an ordinary account connects its own CLI, and no other', async () => {
  const { run, connected } = await setUp();
  const asCaller = (...args) => run(args, { HOME: caller.home, PATH: standInCli() }, { ...caller, cwd: '/' });
  expect(await asCaller('connect', 'runner')).toMatchObject({ code: 1, stderr: expect.stringContaining('use sudo') });
  expect((await asCaller('connect')).code).toBe(0);
  expect([caller, runner].map(({ home }) => readList(home))).toEqual([connected, []]);
});

test("a CLI in the caller's folder is run as the caller alone, and the others get the one in /usr/local/bin", async () => {
  const { run, connected } = await setUp();
  const { folder, whoRan } = callersFolder('anka', 'mkdir');
  const env = { ...SUDO, PATH: folder };
  const { code, stderr } = await run(['connect', 'root', 'runner', 'caller'], env);
  expect(code).toBe(1);
  expect(stderr).toMatch(/for root, .*anka was not run, because.*for runner, .*anka was not run/);

  standInCli({}, '/usr/local/bin');
  expect((await run(['connect', 'root', 'runner'], env)).code).toBe(0);
  expect([root, runner].map(({ home }) => readList(home))).toEqual([connected, connected]);
  expect(whoRan()).toEqual(['caller']);
});

test.each([
  ['its file belongs to a user', (folder) => chownSync(join(folder, 'bin/anka'), caller.uid, 0)],
  [
    'a group can write its folder',
    (folder) => execFileSync('sh', ['-c', 'chgrp builders bin; chmod g+w bin'], { cwd: folder }),
  ],
  ['all can add to its folder', (folder) => chmodSync(join(folder, 'bin'), 0o1777)],
  ['a folder above belongs to a user', (folder) => chownSync(folder, caller.uid, 0)],
])('root runs no CLI if %s', async (_, loosen) => {
  const { run } = await setUp();
  const folder = tempFolder();
  mkdirSync(join(folder, 'bin'));
  const PATH = standInCli({}, join(folder, 'bin'));
  loosen(folder);
  expect((await run(['connect'], { PATH })).stderr).toContain('was not run');
  expect(existsSync('/root/.anka')).toBe(false);
});

test("root follows a user's link to Anka in /Applications, but not to another of root's programs", async () => {
  const { run, connected } = await setUp();
  mkdirSync('/Applications/Anka.app', { recursive: true, mode: 0o755 });
  execFileSync('sh', ['-c', 'chgrp builders /Applications; chmod 775 /Applications']);
  standInCli({}, '/Applications/Anka.app');
  const linkingTo = (target) => {
    const { folder } = callersFolder();
    symlinkSync(target, join(folder, 'anka'));
    return { PATH: folder };
  };
  expect((await run(['connect'], linkingTo('/usr/bin/true'))).stderr).toContain('was not run');
  await run(['connect'], linkingTo('/Applications/Anka.app/anka'));
  expect(readList(root.home)).toEqual(connected);
});

test("the package connects root's CLI at its first installation, if it can, and never at an upgrade", () => {
  const { settings, plist } = layoutOf('daemon', '/');
  const bundle = tempFolder();
  const place = (path, text = '') => {
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, text, { mode: 0o755 });
  };
  place(join(bundle, 'bin/anka-auth-proxy'), '#!/bin/sh\necho "ran $*"\n[ "$1" = install ]\n');
  const calls = () => String(execFileSync('scripts/pkg/postinstall', ['out.pkg', bundle, '/'])).match(/(?<=^ran ).*/gm);
  place(settings);
  expect(calls()).toEqual(['install --max-wait 7m', 'connect root']);
  place(plist);
  expect(calls()).toEqual(['install --max-wait 7m']);
});

test('a missing CLI is an error that gives the commands', async () => {
  const { run } = await setUp();
  const { code, stderr } = await run(['connect'], SUDO);
  expect(code).toBe(1);
  expect(stderr).toMatch(/not on the PATH.*run `anka registry add -f proxy http.* and `anka registry set -f proxy`/);
});

test("another account's CLI that hangs is killed, although root acts as the service's account by then", async () => {
  const { run, list } = await installed(['--run-as', 'keeper'], {}, { kind: 'daemon' });
  const PATH = standInCli({ before: 'echo $$ > "$HOME/saw"; exec sleep 600' });
  expect((await run(['connect', runner.name], { PATH })).stderr).toContain('did not finish');
  // The first process of this machine collects no orphans, so a dead one still has an entry, with no command.
  const commandLine = `/proc/${Number(seenBy(runner))}/cmdline`;
  await until(() => !existsSync(commandLine) || readFileSync(commandLine).length === 0, 5000);
  expect(await list()).toBe(200);
});
