// The whole life of the service, against the sandbox. On a Mac it uses the real launchctl; elsewhere, the double.
// Usage: lifecycle.ts [--daemon]. Without that flag it installs this account's agent.

import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { appendFileSync, cpSync, existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { layoutOf } from '../src/config/layout.ts';
import { messageOf } from '../src/failure.ts';
import { MiB } from '../src/limits.ts';
import { readHealth } from '../src/ops/health-client.ts';
import { call, noise, open, sha256 } from '../src/sandbox/client.ts';
import { SandboxController } from '../src/sandbox/controller.ts';
import { SandboxRegistry } from '../src/sandbox/registry.ts';
import { LaunchdDouble } from './lib/launchd-double.ts';
import { freePort } from './lib/ports.ts';
import { accepts, BIN, Workshop, waitFor } from './lib/programs.ts';

const { daemon } = parseArgs({ options: { daemon: { type: 'boolean' } } }).values;
const isMac = process.platform === 'darwin';
const traces = [layoutOf('agent', homedir()), layoutOf('daemon', '/')].flatMap(({ plist, home, logFile }) => [
  plist,
  home,
  dirname(logFile),
]);
const trace = traces.find((path) => existsSync(path));
if (trace) {
  console.error(`${trace} exists, and an installation is never touched; remove it first, or use another machine`);
  process.exit(1);
}

const [workshop, registry] = [new Workshop(), await new SandboxRegistry().start()];
const controller = await new SandboxController().start();
controller.auth.rootToken = registry.auth.rootToken;
const double = isMac ? undefined : new LaunchdDouble();
const env = {
  HOME: isMac ? homedir() : workshop.folder,
  PATH: double?.PATH ?? '/usr/bin:/bin',
  ANKA_ROOT_TOKEN: registry.auth.rootToken,
};
const layout = daemon ? layoutOf('daemon', '/') : layoutOf('agent', env.HOME);
const [port, queuePort, opsPort] = [await freePort(), await freePort(), await freePort()];
const health = () => readHealth({ host: '127.0.0.1', port: opsPort });
const newKey = () => generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey;
const keyFile = (key = newKey()) => workshop.file(key.export({ type: 'pkcs1', format: 'pem' }));
const layers = await Promise.all(
  [20, 9, 3].map((size) =>
    registry.layers
      .put(`l${size}`, Readable.from(noise(`l${size}`, size * MiB)))
      .then(({ sha256: hash }) => ({ name: `l${size}`, hash })),
  ),
);

function start(args: string[], bin = BIN) {
  const child = spawn(process.execPath, [bin, ...args, ...(daemon ? [] : ['--user'])], { env });
  const run = { output: '', ended: once(child, 'close').then(([code]) => code as number) };
  for (const stream of [child.stdout, child.stderr])
    stream.on('data', (text) => Object.assign(run, { output: run.output + text }));
  return run;
}

async function expectExit(code: number, ...args: string[]): Promise<void> {
  const run = start(args);
  assert.equal(await run.ended, code, run.output);
}

async function pullTemplate(): Promise<void> {
  assert.equal((await call(`http://127.0.0.1:${port}/registry/vm`)).status, 200);
  for (const { name, hash } of layers)
    assert.equal(
      await sha256(await open(`http://127.0.0.1:${port}/registry/sandbox/layers/${name}`, { agent: false })),
      hash,
    );
}

/** Pulls whole templates, one after another, for as long as `work` takes. */
async function underLoad(work: () => Promise<void>): Promise<string> {
  let [count, isDone] = [0, false];
  const puller = async () => {
    for (; !isDone; count++) await pullTemplate();
  };
  const worker = () =>
    work().finally(() => {
      isDone = true;
    });
  await Promise.all([puller(), puller(), worker()]);
  return `beside ${count} pulls, none of which failed`;
}

/** Like a node's agent: it always has a long poll open, and sends heartbeats. Returns what measures its longest gap. */
function startAgent(): () => Promise<number> {
  let [isDone, longestMs] = [false, 0];
  const repeat = async (request: () => ReturnType<typeof call>) => {
    for (let failedAt: number | undefined; !isDone; await sleep(10)) {
      const sentAt = performance.now();
      const { status } = await request().catch(() => ({ status: 0 }));
      if (status !== 200) failedAt ??= performance.now();
      longestMs = Math.max(longestMs, sentAt - (failedAt ?? sentAt));
      if (status === 200) failedAt = undefined;
    }
  };
  const queue = `http://127.0.0.1:${queuePort}/queue/v1`;
  const loops = [repeat(() => call(`${queue}/cmd/task`)), repeat(() => call(`${queue}/controller/task`, 'POST', {}))];
  return async () => {
    isDone = true;
    controller.enqueue();
    await Promise.all(loops);
    return Math.round(longestMs);
  };
}

const STEPS: Record<string, () => Promise<unknown>> = {
  async install() {
    const key = newKey();
    for (const { auth } of [registry, controller]) auth.addKey('first', key);
    const ports = ['--set', `ANKA_PROXY_REGISTRY_LISTEN=${port}`, '--set', `ANKA_PROXY_OPS_LISTEN=${opsPort}`];
    await expectExit(
      0,
      'install',
      '--registry',
      registry.url,
      '--key-id',
      'first',
      '--key-file',
      keyFile(key),
      ...ports,
      ...['--controller', controller.url, '--set', `ANKA_PROXY_QUEUE_LISTEN=${queuePort}`],
    );
  },
  pull: pullTemplate,
  async 'kill and respawn'() {
    const { pid } = await health();
    process.kill(pid, 'SIGKILL');
    await waitFor(
      'a new process',
      () =>
        health().then(
          (now) => now.ready && now.pid !== pid,
          () => false,
        ),
      100,
    );
    await pullTemplate();
  },
  'config set': () =>
    underLoad(async () => {
      await expectExit(0, 'config', 'set', 'ANKA_PROXY_REGISTRY_ACCESS=pull');
      assert.equal((await call(`http://127.0.0.1:${port}/registry/vm`, 'DELETE')).status, 403);
    }),
  rotate: () =>
    underLoad(async () => {
      await expectExit(0, 'rotate', '--id', 'second', '--ttl', '90d');
      registry.auth.keys.delete('first');
      await pullTemplate();
    }),
  'refused upgrade': () => underLoad(() => expectExit(1, 'install', '--key-file', keyFile())),
  async 'upgrade during a pull'() {
    const [{ pid }, next] = [await health(), join(workshop.folder, 'dist', basename(BIN))];
    cpSync(dirname(BIN), dirname(next), { recursive: true });
    appendFileSync(next, '// The next release.\n');
    const stopAgent = startAgent();
    const upgrade = start(['install'], next);
    const load = await underLoad(async () => {
      await waitFor('the upgrade to wait', () => upgrade.output.includes('under way'));
      await pullTemplate();
    });
    assert.equal(await upgrade.ended, 0, upgrade.output);
    assert.notEqual((await health()).pid, pid);
    await pullTemplate();
    return `${load}; the agent's requests failed for ${await stopAgent()} ms`;
  },
  async uninstall() {
    await expectExit(0, 'uninstall', '--purge');
    assert.deepEqual([await accepts(port), existsSync(layout.plist), existsSync(layout.home)], [false, false, false]);
  },
};

console.log(`The ${layout.kind}, under ${isMac ? 'launchd' : 'a stand-in for launchd'}:`);
try {
  for (const [name, step] of Object.entries(STEPS))
    console.log(`ok  ${[name, await step()].filter(Boolean).join(': ')}`);
} catch (error) {
  console.log(`FAILED  ${messageOf(error)}`);
  process.exitCode = 1;
  await start(['uninstall', '--purge']).ended;
} finally {
  double?.close();
  await Promise.all([workshop.close(), registry.dispose(), controller.stop()]);
}
