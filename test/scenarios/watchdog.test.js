import { execFileSync } from 'node:child_process';
import { closeSync, openSync, readFileSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { fixedPorts, isReady, launch, serveRegistry } from '../support/command.js';
import { needs } from '../support/needs.js';
import { impatient, LAST_WORDS, lastLine, SPIN, STUCK_MS } from '../support/watchdog.js';
import { ID, KEY, pem, startRegistry, tempFile, tempFolder, until } from '../support/world.js';

function makePipe() {
  needs('mkfifo');
  const path = join(tempFolder(), 'pipe');
  execFileSync('mkfifo', [path]);
  return path;
}

async function freeze(proxy) {
  proxy.child.kill('SIGUSR2');
  await proxy.ended;
}

describe('a proxy that is stuck says so, and ends', () => {
  test.each([
    ['JavaScript', () => SPIN],
    ['promises that never let the event loop turn', () => '(async () => { for (;;) await null; })();'],
    ['a system call', () => `require('node:fs').readFileSync(${JSON.stringify(makePipe())});`],
  ])('in %s', async (_, code) => {
    const { proxy } = await serveRegistry({}, impatient(code()));
    await freeze(proxy);
    expect(proxy.child.signalCode).toBe('SIGKILL');
    expect(lastLine(proxy.stdout)).toEqual(LAST_WORDS);
  });

  test('in the log file', async () => {
    const log = tempFile('');
    const { proxy } = await serveRegistry({ ANKA_PROXY_LOG_FILE: log }, impatient(SPIN));
    await freeze(proxy);
    expect(lastLine(readFileSync(log, 'utf8'))).toEqual(LAST_WORDS);
  });

  test('in the log file that a reload has chosen', async () => {
    const config = tempFile(`ANKA_PROXY_LOG_FILE=${tempFile('')}`);
    const { proxy } = await serveRegistry({}, { ...impatient(SPIN), args: ['--config', config] });
    const log = tempFile('');
    writeFileSync(config, `ANKA_PROXY_LOG_FILE=${log}`);
    proxy.child.kill('SIGHUP');
    await until(() => readFileSync(log, 'utf8').includes('reloaded'));
    await freeze(proxy);
    expect(lastLine(readFileSync(log, 'utf8'))).toEqual(LAST_WORDS);
  });

  test('even if writing to the log hangs as well', async () => {
    const unread = openSync(makePipe(), 'r+');
    onTestFinished(() => closeSync(unread));
    const fillThePipe = "process.stdout._handle.setBlocking(true); process.stdout.write('x'.repeat(1e6));";
    const { proxy } = await serveRegistry({}, { ...impatient(fillThePipe), stdio: ['ignore', unread, 'pipe'] });
    await freeze(proxy);
    expect(proxy.child.signalCode).toBe('SIGKILL');
  });
});

// That nothing happens can only be shown by letting time pass.
describe('a proxy goes on', () => {
  test('after it was stopped, as it is while the Mac sleeps', async () => {
    const { proxy, list } = await serveRegistry({}, impatient());
    await sleep(STUCK_MS / 2);
    proxy.child.kill('SIGSTOP');
    await sleep(2 * STUCK_MS);
    proxy.child.kill('SIGCONT');
    await sleep(STUCK_MS / 2);
    expect(await list()).toBe(200);
  });

  test('after a key command, such as a keychain, has been slow', async () => {
    const key = {
      ANKA_API_KEY_ID: ID,
      ANKA_API_KEY_COMMAND: `sleep ${(2 * STUCK_MS) / 1000}; cat ${tempFile(pem(KEY))}`,
    };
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
    await sleep(2 * STUCK_MS);
    await writer.writeFile(pem(KEY));
    await writer.close();
    await expect.poll(() => isReady(ports)).toBe(true);
  });
});
