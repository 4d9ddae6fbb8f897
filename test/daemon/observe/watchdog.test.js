import { execFileSync } from 'node:child_process';
import { closeSync, openSync, readFileSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { buildSync } from 'esbuild';
import { describe, expect, onTestFinished, test } from 'vitest';
import { fixedPorts, isReady, launch, serveRegistry } from '../../support/command.js';
import { impatient, LAST_WORDS, lastLine, SPIN, STUCK_MS } from '../../support/watchdog.js';
import { ID, KEY, pem, startRegistry, tempFile, tempFolder, until } from '../../support/world.js';

function makePipe() {
  const path = join(tempFolder(), 'pipe');
  execFileSync('mkfifo', [path]);
  return path;
}

/** Runs `code` in a process that has nothing else but a watchdog. */
function watched(code, { logFile, stuckMs = 30, ...options } = {}) {
  const contents = `
    import { LIMITS } from './src/shared/limits.ts';
    import { Watchdog } from './src/daemon/observe/watchdog.ts';
    Object.assign(LIMITS, { stuckMs: ${stuckMs}, logFlushMs: 300 });
    new Watchdog(console, ${JSON.stringify(logFile)});
    ${code}`;
  const bin = join(tempFolder(), 'watched.cjs');
  buildSync({ stdin: { contents, resolveDir: '.' }, bundle: true, platform: 'node', outfile: bin });
  return launch([], {}, { bin, ...options });
}

describe('a process that is stuck says so, and ends', () => {
  test.each([
    ['JavaScript', () => SPIN],
    ['promises that never let the event loop turn', () => '(async () => { for (;;) await null; })();'],
    ['a system call', () => `require('node:fs').readFileSync(${JSON.stringify(makePipe())});`],
  ])('in %s', async (_, code) => {
    const { child, ended } = watched(code());
    const { stdout } = await ended;
    expect(child.signalCode).toBe('SIGKILL');
    expect(lastLine(stdout)).toEqual(LAST_WORDS);
  });

  test('in the log file', async () => {
    const logFile = tempFile('');
    await watched(SPIN, { logFile }).ended;
    expect(lastLine(readFileSync(logFile, 'utf8'))).toEqual(LAST_WORDS);
  });

  test('even if writing to the log hangs as well', async () => {
    const unread = openSync(makePipe(), 'r+');
    onTestFinished(() => closeSync(unread));
    const fillThePipe = "require('node:fs').writeSync(1, 'x'.repeat(1e6));";
    const { child, ended } = watched(fillThePipe, { stdio: ['ignore', unread, 'pipe'] });
    await ended;
    expect(child.signalCode).toBe('SIGKILL');
  });

  test('as the proxy does, in the log file that a reload has chosen', async () => {
    const config = tempFile(`ANKA_PROXY_LOG_FILE=${tempFile('')}`);
    const { proxy } = await serveRegistry({}, { ...impatient(SPIN), args: ['--config', config] });
    const log = tempFile('');
    writeFileSync(config, `ANKA_PROXY_LOG_FILE=${log}`);
    proxy.child.kill('SIGHUP');
    await until(() => readFileSync(log, 'utf8').includes('reloaded'));
    proxy.child.kill('SIGUSR2');
    await proxy.ended;
    expect(lastLine(readFileSync(log, 'utf8'))).toEqual(LAST_WORDS);
  });
});

// That nothing happens can only be shown by letting time pass.
describe('it goes on', () => {
  const LONGER_MS = 1.5 * STUCK_MS;

  test('after it was stopped, as it is while the Mac sleeps', async () => {
    const stuckMs = 300;
    const code = `
      process.stdin.resume();
      process.on('worker', (thread) => thread.on('online', () => console.log('watching')));
      process.on('SIGCONT', () => setTimeout(() => process.exit(0), ${stuckMs / 3}));`;
    const run = watched(code, { stuckMs });
    await until(() => run.stdout.includes('watching'));
    await sleep(stuckMs / 3);
    run.child.kill('SIGSTOP');
    await sleep(1.5 * stuckMs);
    run.child.kill('SIGCONT');
    expect(await run.ended).toMatchObject({ code: 0 });
  });

  test('after a key command, such as a keychain, has been slow', async () => {
    const key = { ANKA_API_KEY_ID: ID, ANKA_API_KEY_COMMAND: `sleep ${LONGER_MS / 1000}; cat ${tempFile(pem(KEY))}` };
    const { list } = await serveRegistry({}, { ...impatient(), key });
    expect(await list()).toBe(200);
  });

  test('after its key has come late through a pipe', async () => {
    const pipe = makePipe();
    const registry = await startRegistry();
    const ports = await fixedPorts();
    const env = { ...ports.env, ANKA_PROXY_REGISTRY_URL: registry.url, ANKA_API_KEY_ID: ID, ANKA_API_KEY_FILE: pipe };
    launch(['serve'], env, impatient());
    // Opening a pipe waits for its reader.
    const writer = await open(pipe, 'w');
    await sleep(LONGER_MS);
    await writer.writeFile(pem(KEY));
    await writer.close();
    await expect.poll(() => isReady(ports)).toBe(true);
  });
});

test('a start that waits for its key from a pipe can be interrupted', async () => {
  const pipe = makePipe();
  const env = { ANKA_PROXY_REGISTRY_URL: 'http://127.0.0.1:1', ANKA_API_KEY_ID: ID, ANKA_API_KEY_FILE: pipe };
  const { child } = launch(['serve'], env);
  const writer = await open(pipe, 'w');
  child.kill('SIGINT');
  await expect.poll(() => child.signalCode).toBe('SIGINT');
  await writer.close();
});
