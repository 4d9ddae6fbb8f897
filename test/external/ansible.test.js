// The recipe's playbook, run by Ansible over a local connection. It installs an agent under the launchctl double.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join, resolve } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };
import { layOut, writeTarball } from '../../scripts/lib/packaging.ts';
import { endProcess, which } from '../../scripts/lib/programs.ts';
import { readList, standInCli } from '../support/anka-cli.js';
import { needs } from '../support/needs.js';
import { prepare, snapshot } from '../support/service.js';
import { ID, KEY, pem, tempFile, tempFolder } from '../support/world.js';

const PLAYBOOK = resolve('docs/playbook.yml');

/** A real bundle, but for its Node, which is a script that runs the tests' own. */
function makeBundle(version = manifest.version) {
  const node = tempFolder();
  mkdirSync(join(node, 'bin'));
  writeFileSync(join(node, 'bin/node'), `#!/bin/sh\nexec '${process.execPath}' "$@"\n`);
  writeFileSync(join(node, 'LICENSE'), '');
  const folder = join(tempFolder(), 'bundle');
  layOut(folder, node);
  for (const name of readdirSync(join(folder, 'dist'))) {
    const file = join(folder, 'dist', name);
    writeFileSync(file, readFileSync(file, 'utf8').replaceAll(`"${manifest.version}"`, `"${version}"`));
  }
  writeTarball(folder, `${folder}.tar.gz`);
  return `${folder}.tar.gz`;
}

function makeSettings({ registry, ports }, key, more = {}) {
  const folder = tempFolder();
  const settings = {
    ANKA_PROXY_REGISTRY_URL: registry.url,
    ANKA_API_KEY_ID: ID,
    ANKA_API_KEY_FILE: 'key.pem',
    ...ports.env,
    ...more,
  };
  const lines = Object.entries(settings).map(([name, value]) => `${name}=${value}\n`);
  writeFileSync(join(folder, 'settings.env'), lines.join(''));
  writeFileSync(join(folder, 'key.pem'), pem(key));
  return folder;
}

/** Every host is this machine. Returns the exit code, the output, and what is left in the temporary folder. */
async function play(
  { HOME, launchd, cli },
  { bundle, settings, hosts = { first: null }, flags = [], more = {}, shell = {}, playbook = PLAYBOOK },
) {
  const work = tempFolder();
  const TMPDIR = tempFolder();
  const vars = {
    ansible_connection: 'local',
    ansible_become: false,
    ansible_python_interpreter: which('python3'),
    proxy_bundle: bundle,
    proxy_settings: settings,
    proxy_flags: ['--user', '--now', '--max-wait', '1m'],
    ...more,
  };
  const inventory = join(work, 'inventory.json');
  const group = { vars, hosts };
  writeFileSync(inventory, JSON.stringify({ anka_nodes: group }));
  const env = {
    HOME,
    TMPDIR,
    ...launchd.env,
    ...shell,
    PATH: `${cli}:${launchd.PATH}`,
    LC_ALL: process.platform === 'darwin' ? 'en_US.UTF-8' : 'C.UTF-8',
    ANSIBLE_HOME: work,
    ANSIBLE_REMOTE_TMP: work,
    ANSIBLE_PIPELINING: 'true',
  };
  const args = ['--inventory', inventory, '--diff', ...flags, playbook];
  const child = spawn(which('ansible-playbook'), args, { env, stdio: ['ignore', 'pipe', 'pipe'] });
  onTestFinished(() => endProcess(child));
  const [stdout, stderr, [code]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, 'close')]);
  return { code, output: stdout + stderr, leftovers: readdirSync(TMPDIR) };
}

const succeeded = (changes) => ({
  code: 0,
  output: expect.stringMatching(new RegExp(`first +: ok=\\d+ +changed=${changes} `)),
  leftovers: [],
});

test('the playbook installs and connects, repeats, checks, upgrades, downgrades only if told to, and removes', async () => {
  needs('ansible-playbook', 'python3');
  const node = { ...(await prepare()), cli: standInCli() };
  const more = { proxy_connect: [userInfo().username] };
  const wanted = { bundle: makeBundle(), settings: makeSettings(node, KEY), more };

  const first = await play(node, wanted);
  expect(first).toEqual(succeeded(2));
  expect(first.output).not.toContain('DEPRECATION');
  expect(first.output).not.toContain(pem(KEY).split('\n')[1]);
  expect(await node.list()).toBe(200);
  expect(JSON.stringify(readList(node.HOME))).toContain(node.ports.registry);
  const { pid } = await node.health();
  const files = snapshot(node.layout);

  // A warning shows also where nothing changes.
  const repeated = await play(node, { ...wanted, more: { ...more, proxy_flags: ['--user', '--controller', ''] } });
  expect(repeated).toEqual(succeeded(0));
  expect(repeated.output).toContain('an empty --controller is ignored');

  const next = {
    bundle: makeBundle('999.0.0'),
    settings: makeSettings(node, KEY, { ANKA_PROXY_REGISTRY_ACCESS: 'pull' }),
  };
  const checked = await play(node, { ...next, flags: ['--check'] });
  expect(checked).toEqual(succeeded(1));
  expect(checked.output).toContain('ANKA_PROXY_REGISTRY_ACCESS');
  expect(snapshot(node.layout)).toEqual(files);

  const shell = { ANKA_API_KEY_ID: 'operator', ANKA_PROXY_REGISTRY_ACCESS: 'manage' };
  expect(await play(node, { ...next, shell })).toEqual(succeeded(1));
  expect((await node.health()).pid).not.toBe(pid);
  expect(await node.list('DELETE')).toBe(403);

  const refused = await play(node, wanted);
  expect(refused).toEqual({ code: 2, output: expect.stringContaining('--downgrade'), leftovers: [] });
  expect((await node.health()).version).toBe('999.0.0');
  const proxy_flags = ['--user', '--now', '--downgrade'];
  expect(await play(node, { ...wanted, more: { proxy_flags } })).toEqual(succeeded(1));
  expect((await node.health()).version).toBe(manifest.version);

  const absent = { ...more, proxy_flags, proxy_state: 'absent', proxy_purge: true };
  expect(await play(node, { ...wanted, more: absent })).toEqual(succeeded(2));
  expect(existsSync(node.layout.home)).toBe(false);
  expect(JSON.stringify(readList(node.HOME))).not.toContain(node.ports.registry);
});

test.each([
  {
    trouble: 'has a misspelt setting',
    varsOf: (node) => ({ proxy_settings: makeSettings(node, KEY, { ANKA_PROXY_REGISTRY_ACESS: 'pull' }) }),
    recap: /second +: .* failed=1/,
    cause: 'did you mean ANKA_PROXY_REGISTRY_ACCESS',
  },
  {
    trouble: 'is lost',
    // Ansible takes a host for unreachable if it cannot make its own temporary folder there.
    varsOf: () => ({ ansible_remote_tmp: join(tempFile(''), 'folder'), ansible_pipelining: false }),
    recap: /second +: .* unreachable=1/,
    cause: 'UNREACHABLE',
  },
])('if a node $trouble, the rest of its batch finishes, and the rollout ends', async ({ varsOf, recap, cause }) => {
  needs('ansible-playbook', 'python3');
  const node = { ...(await prepare()), cli: standInCli() };
  const hosts = { first: null, second: varsOf(node), third: null };
  // Smaller batches show the same with fewer runs.
  const playbook = tempFile(readFileSync(PLAYBOOK, 'utf8').replace('serial: [1, 5]', 'serial: [2]'));
  const wanted = { bundle: makeBundle(), settings: makeSettings(node, KEY), hosts, playbook };
  const { code, output, leftovers } = await play(node, { ...wanted, flags: ['--check'] });
  expect(code).not.toBe(0);
  expect(output).toMatch(recap);
  expect(output).toContain(cause);
  expect(output).toMatch(/first +: .* failed=0/);
  expect(output).toContain('"differences": [');
  expect(output).not.toContain('[third]');
  expect(leftovers).toEqual([]);
});
