// The whole life of the service, against the sandbox. On a Mac it uses the real launchctl; elsewhere, the double.
// Usage: main.ts [--daemon]. Without that flag it installs this account's agent.

import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { appendFileSync, cpSync, existsSync, lstatSync, statSync } from 'node:fs';
import { homedir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { parseArgs } from 'node:util';
import { readHealth } from '../../src/admin/health-client.ts';
import { linksOf } from '../../src/admin/service/installed/links.ts';
import { call } from '../../src/demo/sandbox/client.ts';
import { messageOf } from '../../src/shared/failure.ts';
import { layoutOf } from '../../src/shared/installation/layout.ts';
import { accepts } from '../../src/shared/net/addresses.ts';
import { LaunchdDouble } from '../lib/launchd-double.ts';
import { freePort } from '../lib/ports.ts';
import { BIN, Workshop, waitFor } from '../lib/programs.ts';
import { SandboxController, SandboxRegistry } from '../lib/sandbox.ts';
import { Agent, seedTemplate, underLoad } from './traffic.ts';

const { daemon: isDaemon } = parseArgs({ options: { daemon: { type: 'boolean' } } }).values;
const isMac = process.platform === 'darwin';
const host = '127.0.0.1';

const realLayouts = [layoutOf('agent', homedir()), layoutOf('daemon', '/')];
const trace = realLayouts.flatMap(({ plist, home, logFile }) => [plist, home, dirname(logFile)]).find(existsSync);
if (trace) {
  console.error(`${trace} exists, and an installation is never touched; remove it first, or use another machine`);
  process.exit(1);
}

// On macOS the umask also applies to links, and `sudo` keeps a strict one.
process.umask(0o077);

const workshop = new Workshop();
const registry = await new SandboxRegistry().start();
const controller = await new SandboxController().start();
controller.auth.rootToken = registry.auth.rootToken;
const double = isMac ? undefined : new LaunchdDouble();
const env = {
  HOME: isMac ? homedir() : workshop.folder,
  PATH: '/usr/bin:/bin',
  ...double?.env,
  ANKA_ROOT_TOKEN: registry.auth.rootToken,
};
const layout = isDaemon ? layoutOf('daemon', '/') : layoutOf('agent', env.HOME);
const ports = { registry: await freePort(), queue: await freePort(), ops: await freePort() };
const proxyUrl = `http://${host}:${ports.registry}`;
const pull = await seedTemplate(registry, proxyUrl);

const health = () => readHealth({ host, port: ports.ops });
const newKey = () => generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey;
const keyFile = (key = newKey()) => workshop.file(key.export({ type: 'pkcs1', format: 'pem' }));

function start(args: string[], bin = BIN) {
  const child = spawn(process.execPath, [bin, ...args, ...(isDaemon ? [] : ['--user'])], { env });
  const run = { output: '', ended: once(child, 'close').then(([code]) => code as number) };
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (text) => {
      run.output += text;
    });
  }
  return run;
}

/** Returns the command's output. */
async function expectExit(code: number, ...args: string[]): Promise<string> {
  const run = start(args);
  assert.equal(await run.ended, code, run.output);
  return run.output;
}

function waitForAnotherProcess(oldPid: number): Promise<void> {
  const isReplaced = async () => {
    const now = await health().catch(() => undefined);
    return now?.ready && now.pid !== oldPid;
  };
  return waitFor('a new process', isReplaced, 100);
}

/** A step may return a remark for its line of output. */
const STEPS: Record<string, () => Promise<unknown>> = {
  async install() {
    const key = newKey();
    for (const { auth } of [registry, controller]) auth.addKey('first', key);
    const servers = ['--registry', registry.url, '--controller', controller.url];
    const listeners = Object.entries(ports).flatMap(([name, port]) => [
      '--set',
      `ANKA_PROXY_${name.toUpperCase()}_LISTEN=${port}`,
    ]);
    await expectExit(0, 'install', ...servers, '--key-id', 'first', '--key-file', keyFile(key), ...listeners);
  },

  async 'others can read the link to the program, under umask 077'() {
    assert.ok(lstatSync(layout.program).isSymbolicLink());
    assert.equal(lstatSync(layout.program).mode & 0o005, 0o005);
    assert.equal(statSync(layout.program).mode & 0o005, 0o005);
  },

  async "the daemon's command, man page and completion are linked for all"() {
    if (!isDaemon) return 'left out, as an agent has no links';
    for (const { path } of linksOf(layout)) {
      assert.ok(lstatSync(path).mode & 0o004, `others cannot read the link ${path}`);
      assert.ok(statSync(path).mode & 0o004, `others cannot read what ${path} leads to`);
    }
    return undefined;
  },

  pull,

  async 'kill and respawn'() {
    const { pid } = await health();
    process.kill(pid, 'SIGKILL');
    await waitForAnotherProcess(pid);
    await pull();
  },

  // launchd delays the start of a job that has only just started. The double is told to wait for a kickstart.
  async 'doctor names the signal that ended it'() {
    double?.set({ onDemandOnly: true });
    process.kill((await health()).pid, 'SIGKILL');
    assert.match(await expectExit(1, 'doctor'), /Killed/);
  },

  async 'stop, and start by bootstrap and kickstart'() {
    await expectExit(0, 'stop', '--now');
    await expectExit(0, 'start');
    double?.set({ onDemandOnly: false });
    await pull();
  },

  'config set': () =>
    underLoad(pull, async () => {
      await expectExit(0, 'config', 'set', 'ANKA_PROXY_REGISTRY_ACCESS=pull');
      assert.equal((await call(`${proxyUrl}/registry/vm`, 'DELETE')).status, 403);
    }),

  rotate: () =>
    underLoad(pull, async () => {
      await expectExit(0, 'rotate', '--id', 'second', '--ttl', '90d');
      registry.auth.keys.delete('first');
      await pull();
    }),

  'refused upgrade': () => underLoad(pull, () => expectExit(1, 'install', '--key-file', keyFile())),

  async 'upgrade during a pull'() {
    const { pid } = await health();
    const next = join(workshop.folder, 'dist', basename(BIN));
    cpSync(dirname(BIN), dirname(next), { recursive: true });
    appendFileSync(next, '// The next release.\n');
    const agent = new Agent(controller, `http://${host}:${ports.queue}`);
    const upgrade = start(['install'], next);
    const load = await underLoad(pull, async () => {
      await waitFor('the upgrade to wait', () => upgrade.output.includes('under way'));
      await pull();
    });
    assert.equal(await upgrade.ended, 0, upgrade.output);
    assert.notEqual((await health()).pid, pid);
    await pull();
    return `${load}; the agent's requests failed for ${await agent.stop()} ms`;
  },

  // The proxy closes each layer's connection. That leaves root's sockets in TIME_WAIT, and macOS then refuses the port.
  async 'move to another account while the ports are in TIME_WAIT'() {
    if (!isDaemon) return 'left out, as only a daemon can move';
    await pull();
    await expectExit(0, 'install', '--run-as', 'nobody', '--now');
    const { pid } = await health();
    assert.equal(execFileSync('ps', ['-o', 'user=', '-p', String(pid)], { encoding: 'utf8' }).trim(), 'nobody');
    await pull();
    return undefined;
  },

  async uninstall() {
    await expectExit(0, 'uninstall', '--purge', '--now');
    assert.ok(!(await accepts({ host, port: ports.registry })), 'the port is still open');
    assert.ok(!existsSync(layout.plist), 'the plist is still there');
    assert.ok(!existsSync(layout.home), 'the folder is still there');
  },
};

console.log(`The ${layout.kind}, under ${isMac ? 'launchd' : 'a stand-in for launchd'}:`);
try {
  for (const [name, step] of Object.entries(STEPS)) {
    const remark = await step();
    console.log(remark ? `ok  ${name}: ${remark}` : `ok  ${name}`);
  }
} catch (error) {
  console.log(`FAILED  ${messageOf(error)}`);
  process.exitCode = 1;
  await start(['uninstall', '--purge', '--now']).ended;
} finally {
  double?.close();
  await Promise.all([workshop.close(), registry.dispose(), controller.stop()]);
}
// After a failure, clients may still be running.
process.exit();
