// The daemon, installed by root for an account that then tries to gain from root's commands.

import { execFile, execFileSync } from 'node:child_process';
import {
  appendFileSync,
  chmodSync,
  chownSync,
  cpSync,
  existsSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeEach, describe, expect, test } from 'vitest';
import { issueCertificate } from '../../scripts/lib/certificates.ts';
import { layOut, packageCommands } from '../../scripts/lib/packaging.ts';
import { linksOf } from '../../src/admin/service/installed/links.ts';
import { layoutOf } from '../../src/shared/installation/layout.ts';
import { formatSettingsFile } from '../../src/shared/settings/settings-editor.ts';
import { VERSION } from '../../src/shared/version.ts';
import { addAccount, shellAs } from '../support/accounts.js';
import { BIN, isReady, preloading } from '../support/command.js';
import { gate } from '../support/http.js';
import { deadUrl, flat, installed, prepare, ROOT_TOKEN, release } from '../support/service.js';
import { sweep } from '../support/sweep.js';
import { KEY, KEY_ENV, pem, tempFile, tempFolder, until } from '../support/world.js';

const svc = addAccount('svc');
const other = addAccount('other');
const ownersOf = (...paths) => paths.map((path) => statSync(path).uid);
const uidsOf = (pid) =>
  /^Uid:\s+(.*)/m
    .exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]
    .split(/\s+/)
    .map(Number);

const LINKS = linksOf(layoutOf('daemon', '/')).map(({ path }) => path);

function removeInstallation() {
  for (const path of ['/Library', ...LINKS]) rmSync(path, { recursive: true, force: true });
}

beforeEach(removeInstallation);
afterAll(removeInstallation);

async function setUp() {
  const service = await installed(['--run-as', 'svc'], {}, { kind: 'daemon' });
  const inPrivate = (command, ...args) =>
    shellAs(svc, `cd "$1"; shift; ${command}`, service.layout.privateDir, ...args);
  return {
    ...service,
    inPrivate,
    write: (line) => inPrivate('sed -i "/^$2=/d" settings.env; echo "$1" >> settings.env', line, line.split('=')[0]),
    rootsOwn: tempFolder(),
  };
}

const everythingUnder = (folder) => readdirSync(folder, { recursive: true }).map((name) => join(folder, name));
const holdersOf = (text) =>
  everythingUnder('/Library').filter((path) => statSync(path).isFile() && readFileSync(path).includes(text));

test('a bundle runs as its account from a copy that root owns, and a stranger gets status and logs, but no settings', async () => {
  const { registry, ports, install, run, launchd, layout, health, list } = await prepare({ kind: 'daemon' });
  const download = tempFolder();
  cpSync(dirname(BIN), join(download, 'dist'), { recursive: true });
  cpSync(process.execPath, join(download, 'libexec/node'));
  cpSync('scripts/launcher.sh', join(download, 'bin/anka-auth-proxy'));
  const flags = ['--registry', registry.url, '--key-id', 'node-1', '--key-file', tempFile(pem(KEY)), '--run-as', 'svc'];
  expect(await install(flags, ports.env, { bin: join(download, 'dist/anka-auth-proxy.js') })).toMatchObject({
    code: 0,
    stderr: '',
  });

  const [node, bin] = launchd.jobs[0].plist.ProgramArguments;
  expect(node).toBe(`${layout.program}/libexec/node`);
  expect(uidsOf((await health()).pid)[0]).toEqual(svc.uid);
  expect(ownersOf(layout.plist, layout.home, layout.serviceJson, node, bin)).toEqual([0, 0, 0, 0, 0]);
  expect(ownersOf(layout.privateDir, layout.settings, dirname(layout.logFile))).toEqual(Array(3).fill(svc.uid));

  const asStranger = (...args) =>
    run(args, { HOME: '/nonexistent', PATH: '/usr/bin' }, { node, bin, ...other, cwd: '/' });
  expect((await asStranger('status')).code).toBe(0);
  expect((await asStranger('logs')).stdout).toContain('listening');
  const tools = tempFolder();
  const registries = JSON.stringify({ status: 'OK', body: [{ name: 'real', url: registry.url, default: true }] });
  chmodSync(tools, 0o755);
  writeFileSync(join(tools, 'anka'), `#!/bin/sh\necho '${registries}'\n`, { mode: 0o755 });
  const doctor = () => run(['doctor'], { HOME: '/nonexistent', PATH: tools }, { node, bin, ...other, cwd: '/' });
  const healthy = await doctor();
  expect(healthy.code).toBe(0);
  expect(flat(healthy.stdout)).toMatch(/use sudo.*ok session.*ok listeners.*warn anka CLI .*not the proxy/);
  await registry.stop();
  await list();
  expect(await doctor()).toMatchObject({ code: 1, stdout: expect.stringMatching(/FAIL +session/) });
  for (const args of [['config'], ['config', 'set', 'ANKA_PROXY_LOG_LEVEL=warn'], ['restart']])
    expect(await asStranger(...args)).toMatchObject({ code: 1, stderr: expect.stringContaining('use sudo') });
});

test("runs as an account with the id of macOS's nobody, given a relative key file that it cannot reach", async () => {
  execFileSync('/usr/sbin/groupadd', ['--gid', '4294967294', 'big']);
  execFileSync('/usr/sbin/useradd', ['--no-log-init', '--uid', '4294967294', '--gid', 'big', 'big'], {
    stdio: 'ignore',
  });
  const { registry, ports, install, run, health } = await prepare({ kind: 'daemon' });
  const cwd = dirname(tempFile(pem(KEY)));
  const asOnMacos = preloading(`
    const { cwd } = process;
    process.cwd = () => (process.geteuid() === 0 ? cwd() : require('node:fs').readdirSync('.'));`);
  const flags = ['--registry', registry.url, '--key-id', 'node-1', '--key-file', 'file', '--run-as', 'big'];
  for (const _ of ['install', 'upgrade'])
    expect(await install(flags, ports.env, { cwd, nodeArgs: asOnMacos })).toMatchObject({ code: 0 });
  const command = 'ANKA_API_KEY_COMMAND=cat /Library/App*/anka-auth-proxy/private/key.pem';
  expect((await run(['config', 'set', command])).code).toBe(0);
  expect(uidsOf((await health()).pid)[0]).toBe(4_294_967_294);
});

test('install refuses an account that does not exist, and warns of a Node that others can replace', async () => {
  const { registry, install } = await prepare({ kind: 'daemon' });
  const flags = ['--registry', registry.url, '--key-id', 'x', '--key-file', tempFile(pem(KEY)), '--dry-run'];
  expect(await install([...flags, '--run-as=-x $(id)'])).toMatchObject({
    code: 78,
    stderr: expect.stringContaining('no account named'),
  });
  const brew = tempFolder();
  chmodSync(brew, 0o777);
  cpSync(process.execPath, join(brew, 'node'));
  expect((await install(flags, {}, { node: join(brew, 'node') })).stderr).toContain(
    `another account can replace (${brew})`,
  );
});

describe('the links in /usr/local', () => {
  const present = () => LINKS.filter((path) => lstatSync(path, { throwIfNoEntry: false }));

  test('come with any installation until --no-links, serve every account, survive an upgrade, and go with it', async () => {
    const { firstInstall, install, run } = await prepare({ kind: 'daemon' });
    const { differences } = JSON.parse((await firstInstall(['--dry-run', '--json'])).stdout);
    expect(differences).toEqual(expect.arrayContaining(LINKS.map((path) => `link: ${path}`)));
    expect((await firstInstall(['--registry', await deadUrl(), '--wait', '1s'])).code).toBe(1);
    expect(present()).toEqual(LINKS);
    await run(['uninstall', '--purge']);
    expect((await firstInstall(['--no-links'])).code).toBe(0);
    expect((await install([], {}, release())).code).toBe(0);
    expect(present()).toEqual([]);

    const usual = process.umask(0o077);
    expect(await install(['--links']).finally(() => process.umask(usual))).toMatchObject({ code: 0, stderr: '' });
    expect((await install()).stdout).toContain('Nothing to change');
    expect((await install([], {}, release())).stdout).not.toContain('link:');
    const asStranger = 'PATH=/usr/local/bin:/bin; cat "$2" "$3" > /dev/null; anka-auth-proxy --version';
    expect(await shellAs(other, asStranger, ...LINKS)).toBe(`${VERSION}\n`);
    expect((await run(['uninstall'])).code).toBe(0);
    expect(present()).toEqual([]);
  });

  test("lead root nowhere from a user's folders, and give that user the folders that are made there", async () => {
    const { firstInstall } = await prepare({ kind: 'daemon' });
    const rootsOwn = tempFolder();
    rmSync('/usr/local/share', { recursive: true });
    mkdirSync('/usr/local/share');
    chownSync('/usr/local/share', other.uid, other.gid);
    try {
      await shellAs(other, 'ln -s "$1" /usr/local/share/man', rootsOwn);
      expect(await firstInstall()).toMatchObject({
        code: 0,
        stderr: expect.stringContaining('man is not a real folder'),
      });
      expect(readdirSync(rootsOwn)).toEqual([]);
      expect(ownersOf('/usr/local/share/zsh', '/usr/local/share/zsh/site-functions')).toEqual([other.uid, other.uid]);
    } finally {
      rmSync('/usr/local/share', { recursive: true });
      mkdirSync('/usr/local/share');
    }
  });

  test('are only worth a warning in a folder that cannot be written', async () => {
    const { firstInstall } = await prepare({ kind: 'daemon' });
    execFileSync('mount', ['-t', 'tmpfs', '-o', 'ro,mode=755', 'tmpfs', '/usr/local/bin']);
    const result = await firstInstall().finally(() => execFileSync('umount', ['/usr/local/bin']));
    expect(result).toMatchObject({ code: 0, stderr: expect.stringContaining('cannot be written (EROFS)') });
  });
});

test("root runs /bin/launchctl, and not the first on the caller's PATH", async () => {
  const { firstInstall, launchd } = await prepare({ kind: 'daemon' });
  const brew = tempFolder();
  writeFileSync(join(brew, 'launchctl'), `#!/bin/sh\ntouch ${brew}/ran\n`, { mode: 0o755 });
  cpSync(join(launchd.PATH.split(':')[0], 'launchctl'), '/bin/launchctl');
  const env = { PATH: `${brew}:/usr/bin:/bin`, NODE_OPTIONS: '' };
  expect((await firstInstall([], env).finally(() => rmSync('/bin/launchctl'))).code).toBe(0);
  expect(readdirSync(brew)).toEqual(['launchctl']);
});

test('where there is a real launchctl, the tests still use the stand-in', async () => {
  writeFileSync('/bin/launchctl', '#!/bin/sh\nexit 64\n', { mode: 0o755 });
  const { launchd } = await installed().finally(() => rmSync('/bin/launchctl'));
  expect(launchd.jobs).toHaveLength(1);
});

describe("what the service's account has written", () => {
  test('stays its own through an upgrade', async () => {
    const { inPrivate, install, layout, list } = await setUp();
    await inPrivate(
      'mkdir sub keys; cp /bin/true sub/tool; chmod 4755 sub/tool; mv key.pem keys; sed -i /KEY_FILE/d settings.env; echo ANKA_API_KEY_FILE=keys/key.pem >> settings.env',
    );
    expect((await install(['--set', 'ANKA_PROXY_DRAIN_TIMEOUT=1s'])).code).toBe(0);
    expect(await list()).toBe(200);
    expect(new Set(ownersOf(...everythingUnder(layout.privateDir)))).toEqual(new Set([svc.uid]));
  });

  test.each([
    ['a path', 'echo "ANKA_PROXY_CA_FILE=$1" >> settings.env'],
    ['a link', 'ln -s "$1" mine.pem; echo ANKA_PROXY_CA_FILE=mine.pem >> settings.env'],
    [
      'a file that is not used',
      'printf "ANKA_PROXY_KEYSTORE_FILE=store.p12\\nANKA_PROXY_CERT_KEY_FILE=$1\\n" >> settings.env',
    ],
    ['a link in the place of the settings', 'ln -sf "$1" settings.env'],
  ])("gets no copy of root's file by %s", async (_, plant) => {
    const { inPrivate, run, layout, rootsOwn } = await setUp();
    const { cert, key } = issueCertificate(['root']);
    const secret = join(rootsOwn, 'secret.pem');
    const line = cert.split(/\r?\n/)[3];
    writeFileSync(secret, cert, { mode: 0o600 });
    const store = join(layout.privateDir, 'store.p12');
    execFileSync('openssl', ['pkcs12', '-export', '-passout', 'pass:', '-in', tempFile(cert + key), '-out', store]);
    chownSync(store, svc.uid, svc.gid);
    await inPrivate(plant, secret);
    for (const args of [
      ['install'],
      ['install', '--run-as', 'other'],
      ['config', 'set', 'ANKA_PROXY_LOG_LEVEL=warn'],
    ]) {
      const { code, stdout, stderr } = await run(args);
      expect(code, args.join(' ')).toBe(78);
      expect(flat(stdout + stderr)).toContain("cannot be read by the service's account");
    }
    await inPrivate('find . -type l -delete');
    expect(holdersOf(line)).toEqual([]);
  });

  test('is run with its rights by every command', async () => {
    const { write, inPrivate, run, start, ports, layout } = await setUp();
    await inPrivate('sed -i /KEY_FILE/d settings.env');
    await write(`ANKA_API_KEY_COMMAND=cd '${layout.privateDir}'; echo $(id -ru) $(id -u) $(id -G) >> ran; cat key.pem`);
    const runs = () => readFileSync(join(layout.privateDir, 'ran'), 'utf8').trim().split('\n');
    for (const args of [
      ['doctor'],
      ['doctor', '--config', layout.settings],
      ['config', 'set', 'ANKA_PROXY_LOG_LEVEL=warn'],
      ['install'],
    ])
      expect((await run(args)).code).toBe(0);
    await run(['uninstall']);
    const { child } = start(['serve']);
    await until(() => isReady(ports));
    expect(uidsOf(child.pid)).toEqual(Array(4).fill(svc.uid));
    expect(runs().length).toBeGreaterThanOrEqual(5);
    expect(new Set(runs())).toEqual(new Set([`${svc.uid} ${svc.uid} ${svc.gid}`]));
  });

  test("cannot make root read or write through the log's path", async () => {
    const { write, run, layout, rootsOwn } = await setUp();
    const secret = join(rootsOwn, 'secret');
    writeFileSync(secret, 'for root only\n');
    await shellAs(svc, 'ln -sf "$1" "$2"', secret, layout.logFile);
    const outputs = [
      await run(['logs']),
      await run(['serve']),
      await run(['logs', '--config', tempFile(`ANKA_PROXY_LOG_FILE=${layout.logFile}`)]),
    ];
    await write(`ANKA_PROXY_LOG_FILE=${rootsOwn}/new/log`);
    outputs.push(await run(['install']), await run(['serve']));
    await shellAs(svc, 'cp "$1" "$1.mine"', layout.settings);
    outputs.push(await run(['install', '--config', `${layout.settings}.mine`]));
    await write(`ANKA_PROXY_LOG_FILE=${secret}`);
    outputs.push(await run(['logs']), await run(['install']));
    expect(JSON.stringify(outputs)).not.toContain('for root only');
    expect(readdirSync(rootsOwn)).toEqual(['secret']);
    expect(readFileSync(secret, 'utf8')).toBe('for root only\n');
    expect(ownersOf(secret)).toEqual([0]);
  });

  test('cannot make root write a key, or delete, through a link', async () => {
    const { inPrivate, run, layout, rootsOwn } = await setUp();
    writeFileSync(join(rootsOwn, 'precious'), '');
    await inPrivate('ln -s "$1" out', rootsOwn);
    const enroll = (out) =>
      run(['enroll', '--id', 'next', '--ttl', '1d', '--out', out], { ANKA_ROOT_TOKEN: ROOT_TOKEN });
    expect((await enroll(join(layout.privateDir, 'out/key.pem'))).stderr).toContain('cannot be written');
    expect((await enroll(join(rootsOwn, 'mine.pem'))).code).toBe(0);
    expect((await run(['uninstall', '--purge'])).code).toBe(0);
    expect(readdirSync(rootsOwn)).toEqual(['mine.pem', 'precious']);
    expect(existsSync(layout.home)).toBe(false);
  });

  test('gets a new key from root, as its own', async () => {
    const { run, layout, health } = await setUp();
    expect((await run(['rotate', '--id', 'next', '--ttl', '90d'], { ANKA_ROOT_TOKEN: ROOT_TOKEN })).code).toBe(0);
    expect((await health()).upstreams[0].keyId).toBe('next');
    expect(ownersOf(join(layout.privateDir, 'uak-next.pem'))).toEqual([svc.uid]);
  });
});

test('a service that is not root can have a list of accounts', async () => {
  const { run, list } = await setUp();
  expect((await run(['config', 'set', 'ANKA_PROXY_REGISTRY_ACCOUNTS=other'])).code).toBe(0);
  expect(await list()).toBe(403);
  expect((await run(['config', 'set', 'ANKA_PROXY_REGISTRY_ACCOUNTS=root'])).code).toBe(0);
  expect(await list()).toBe(200);
});

test('a disk that fills during the drain stops neither the upgrade nor a restart', async () => {
  mkdirSync('/Library');
  execFileSync('mount', ['-t', 'tmpfs', '-o', 'size=32m,mode=755', 'tmpfs', '/Library']);
  try {
    const { registry, ports, install, run, list } = await installed([], {}, { kind: 'daemon' });
    const { fault, held, release } = gate();
    registry.inject(/vm/, fault, 1);
    const running = list();
    await until(() => held.length === 1);
    const upgrade = install(['--set', 'ANKA_PROXY_DRAIN_TIMEOUT=50s']);
    await until(async () => !(await isReady(ports)));
    expect(() => writeFileSync('/Library/full', Buffer.alloc(32 * 2 ** 20))).toThrow(/ENOSPC/);
    release();
    expect(await running).toBe(200);
    expect((await upgrade).code).toBe(0);
    expect((await run(['restart'])).code).toBe(0);
    expect(await list()).toBe(200);
  } finally {
    execFileSync('umount', ['--lazy', '/Library']);
  }
});

describe('a change of account', () => {
  test('can start at every step', async () => {
    const service = await setUp();
    await sweep(service, 'SIGKILL', (step) => [
      'install',
      '--run-as',
      step % 3 ? ['other', 'svc'][(step % 3) - 1] : 'root',
    ]);
  });

  test('hands over the files and the log without their setuid bits, both ways', async () => {
    const { inPrivate, install, layout, list, health } = await setUp();
    await inPrivate('mkdir sub; cp /bin/true sub/tool; chmod 4755 sub/tool');
    for (const { name, uid } of [{ name: 'root', uid: 0 }, other]) {
      expect((await install(['--run-as', name])).code).toBe(0);
      expect(await list()).toBe(200);
      expect(uidsOf((await health()).pid)[0]).toEqual(uid);
      const paths = [layout.privateDir, dirname(layout.logFile)].flatMap((folder) => [
        folder,
        ...everythingUnder(folder),
      ]);
      expect(new Set(ownersOf(...paths))).toEqual(new Set([uid]));
      expect(statSync(join(layout.privateDir, 'sub/tool')).mode & 0o7777).toBe(0o755);
    }
    expect(readFileSync(layout.logFile, 'utf8').match(/"listening"/g)).toHaveLength(3);
  });

  test("outwaits the ports that macOS keeps for root's closed connections, whatever --wait says", async () => {
    const { install, launchd, health } = await installed([], {}, { kind: 'daemon' });
    const next = release();
    writeFileSync('/Library/time-wait', '');
    const refusal =
      "if (process.getuid() !== 0 && require('node:fs').existsSync('/Library/time-wait')) process.exit(78);";
    appendFileSync(join(dirname(next.bin), 'serve.js'), refusal);
    const move = install(['--run-as', 'svc', '--wait', '100ms'], {}, next);
    await until(() => launchd.jobs[0]?.lastExit === 78);
    rmSync('/Library/time-wait');
    expect((await move).code).toBe(0);
    expect(uidsOf((await health()).pid)[0]).toBe(svc.uid);
  });

  test('is refused if a file is added while it waits, which would be left behind', async () => {
    const { inPrivate, install, registry, layout } = await setUp();
    registry.inject(/status/, () => inPrivate('touch mine').then(() => 'continue'), 1);
    expect((await install(['--run-as', 'root'])).stderr).toContain('private was edited meanwhile');
    expect(readdirSync(layout.privateDir)).toContain('mine');
  });

  test('that fails gives everything back to the first account', async () => {
    const { install, layout, health } = await setUp();
    expect((await install(['--run-as', 'root'], {}, release('crashes'))).stderr).toContain('installation is back');
    expect(uidsOf((await health()).pid)[0]).toBe(svc.uid);
    expect(ownersOf(layout.privateDir, dirname(layout.logFile))).toEqual([svc.uid, svc.uid]);
  });

  test('does not inherit a file that a later change would take for its own', async () => {
    const { inPrivate, install, layout } = await setUp();
    await inPrivate('mkdir sub; touch sub/kept sub/settings.env.change-edited');
    await install(['--run-as', 'root']);
    expect(readdirSync(join(layout.privateDir, 'sub'))).toEqual(['kept']);
  });

  test.each(['ANKA_API_KEY_COMMAND=touch /ran', 'ANKA_PROXY_LOG_FILE=/ran'])('does not inherit %s', async (line) => {
    const { write, install } = await setUp();
    await write(line);
    expect(await install(['--run-as', 'root'])).toMatchObject({
      code: 78,
      stderr: expect.stringContaining('state it with --set'),
    });
    expect(existsSync('/ran')).toBe(false);
  });
});

test("root's commands on an account's agent have that account's rights", async () => {
  const { firstInstall, run, HOME, layout } = await prepare();
  const rootsOwn = tempFolder();
  chownSync(HOME, other.uid, other.gid);
  expect((await firstInstall(['--no-start'])).code).toBe(0);
  expect(new Set(ownersOf(...everythingUnder(HOME)))).toEqual(new Set([other.uid]));
  await shellAs(
    other,
    'echo "ANKA_API_KEY_COMMAND=touch $2/ran" >> "$1"; sed -i /KEY_FILE/d "$1"',
    layout.settings,
    rootsOwn,
  );
  expect(flat((await run(['doctor'])).stdout)).toContain('exited with status 1');
  expect(readdirSync(rootsOwn)).toEqual([]);
});

test("an agent's folder that root has taken gets advice that works, and that is not to use sudo", async () => {
  const { firstInstall, run, HOME, layout } = await prepare();
  chownSync(HOME, other.uid, other.gid);
  await firstInstall(['--no-start']);
  chownSync(layout.home, 0, 0);
  const bin = join(layout.program, 'dist/anka-auth-proxy.js');
  const change = () =>
    run(['install', '--user', '--no-start'], { PATH: '/usr/bin' }, { ...other, cwd: '/', nodeArgs: [], bin });
  const { stderr } = await change();
  expect(stderr).not.toContain('use sudo');
  const advice = /sudo (chown .*)/.exec(stderr)[1];
  execFileSync('/bin/sh', ['-c', advice.replace('$(id -un)', other.name)]);
  expect((await change()).code).toBe(0);
});

test('an agent is not uninstalled under sudo, where launchd would be asked about the wrong account', async () => {
  const { run, layout } = await installed();
  const { code, stderr } = await run(['uninstall', '--user'], { SUDO_USER: other.name });
  expect({ code, stderr }).toEqual({ code: 64, stderr: expect.stringContaining('without sudo') });
  expect(existsSync(layout.plist)).toBe(true);
});

test("the package's script upgrades a service whose settings are in place, and otherwise starts nothing", async () => {
  const { registry, ports, launchd, layout, list } = await prepare({ kind: 'daemon' });
  const payload = tempFolder();
  const node = tempFolder();
  cpSync(process.execPath, join(node, 'bin/node'));
  writeFileSync(join(node, 'LICENSE'), '');
  layOut(payload, node);
  const [args] = packageCommands(payload, 'out.pkg');
  const flag = (name) => args[args.indexOf(name) + 1];
  execFileSync('cp', ['-a', flag('--root'), flag('--install-location')]);
  const postinstall = (volume) =>
    promisify(execFile)(join(flag('--scripts'), 'postinstall'), ['out.pkg', flag('--install-location'), volume], {
      env: { PATH: launchd.PATH },
    });
  expect((await postinstall('/')).stdout).toContain('No settings');
  expect(launchd.calls).toEqual([]);

  // As MDM places it.
  mkdirSync(layout.privateDir, { recursive: true });
  writeFileSync(
    layout.settings,
    formatSettingsFile({ ...KEY_ENV, ...ports.env, ANKA_PROXY_REGISTRY_URL: registry.url }),
  );
  await postinstall('/Volumes/Other');
  expect(launchd.calls).toEqual([]);
  await postinstall('/');
  expect(await list()).toBe(200);
  expect(statSync(layout.privateDir).mode & 0o777).toBe(0o700);
  expect(launchd.jobs[0].plist.ProgramArguments[0]).toBe(`${layout.program}/libexec/node`);
});

test('the lifecycle script takes a daemon through its life, and never touches one that is there', async () => {
  const lifecycle = () =>
    promisify(execFile)(process.execPath, ['--import', 'tsx', 'scripts/lifecycle/main.ts', '--daemon']);
  expect((await lifecycle()).stdout).toMatch(/failed for \d+ ms\n.*TIME_WAIT\nok {2}uninstall\n$/);
  const { list } = await installed([], {}, { kind: 'daemon' });
  await expect(lifecycle()).rejects.toThrow(/never touched/);
  expect(await list()).toBe(200);
}, 240_000);
