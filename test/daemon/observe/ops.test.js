import {
  appendFileSync,
  closeSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { FakeClock } from '../../../scripts/lib/fake-clock.ts';
import { createLogger } from '../../../src/daemon/observe/log.ts';
import { logFile } from '../../../src/daemon/observe/log-file.ts';
import { LogSink } from '../../../src/daemon/observe/log-sink.ts';
import { RepeatLog } from '../../../src/daemon/observe/repeats.ts';
import { MiB } from '../../../src/shared/limits.ts';
import { prettifier } from '../../../src/shared/terminal/pretty-log.ts';
import { VERSION } from '../../../src/shared/version.ts';
import { cli, launch, serveRegistry } from '../../support/command.js';
import { push, raw, send, statusOf } from '../../support/http.js';
import { startPair, tempFile, tempFolder, until } from '../../support/world.js';

test('/health describes each upstream', async () => {
  const { registry, proxy } = await startPair();
  const anyNumber = expect.any(Number);
  expect((await send(`${proxy.ops}/health`)).json).toMatchObject({
    version: VERSION,
    uptimeSeconds: anyNumber,
    activeTransfers: 0,
    upstreams: [
      {
        url: registry.url,
        state: 'ready',
        sessionAgeSeconds: anyNumber,
        nextRenewalSeconds: anyNumber,
        lastError: null,
      },
    ],
  });
  expect(await statusOf(`${proxy.ops}/registry/vm`)).toBe(404);
  expect(await statusOf(`${proxy.ops}/health`, { method: 'POST' })).toBe(403);
});

test('/health says when the service is draining', async () => {
  const { proxy } = await startPair();
  const health = async () => (await send(`${proxy.ops}/health`)).json;
  expect(await health()).toMatchObject({ draining: false, ready: true });
  await proxy.sidecar.drain();
  expect(await health()).toMatchObject({ draining: true, ready: false });
});

test('a request is one line, without the secrets in its query', async () => {
  const { registry, proxy, url } = await startPair();
  registry.auth.forgetSessions();
  const { bytes } = await send(`${url}/registry/sandbox/layers/x?signature=mine`, { method: 'PUT', body: 'hello' });
  await expect
    .poll(() => proxy.logged(/^request$/))
    .toMatchObject([
      {
        id: expect.any(Number),
        method: 'PUT',
        path: '/registry/sandbox/layers/x',
        status: 200,
        bytesIn: 5,
        bytesOut: bytes.length,
        durationMs: expect.any(Number),
        replays: 1,
      },
    ]);
});

test('/metrics counts what happened, and clients cannot add series', async () => {
  const { registry, proxy, url } = await startPair();
  const scrape = async () =>
    (await until(() => proxy.sidecar.health().activeTransfers === 0)) &&
    (await send(`${proxy.ops}/metrics`)).text.split('\n');
  registry.auth.forgetSessions();
  await push(url, 1000);
  await raw(url, 'GET /v1/apikey HTTP/1.1');
  await raw(url, 'PURGE /a HTTP/1.1');
  const lines = await scrape();
  expect(lines).toEqual(
    expect.arrayContaining([
      'anka_proxy_requests_total{listener="registry",method="PUT",status="200",outcome="ok"} 1',
      'anka_proxy_request_duration_seconds_count{listener="registry"} 2',
      'anka_proxy_bytes_total{listener="registry",direction="in"} 1000',
      'anka_proxy_active_transfers{listener="registry"} 0',
      'anka_proxy_handshakes_total{service="registry",outcome="ok"} 2',
      'anka_proxy_replays_total{listener="registry"} 1',
      'anka_proxy_refusals_total{listener="registry",reason="refused"} 1',
      'anka_proxy_ready 1',
      expect.stringMatching(/^anka_proxy_session_age_seconds{.*} [\d.]+$/),
    ]),
  );
  for (const method of ['LOCK', 'MOVE', 'COPY']) await raw(url, `${method} /${method} HTTP/1.1`);
  expect(await scrape()).toHaveLength(lines.length);

  const alerted = new Set(readFileSync('docs/alerts.yml', 'utf8').match(/anka_proxy_\w+/g));
  expect([...alerted].filter((name) => !lines.some((line) => line.startsWith(`# TYPE ${name} `)))).toEqual([]);
});

test('a repeating warning is logged once, then counted, then forgotten', async () => {
  const lines = [];
  const clock = new FakeClock();
  const repeats = new RepeatLog(
    createLogger('info', (line) => lines.push(JSON.parse(line).msg)),
    clock,
  );
  for (let index = 0; index < 10; index++) repeats.warn({}, 'down');
  expect(lines).toEqual(['down']);
  await clock.advance(180_000);
  repeats.warn({}, 'down');
  expect(lines).toEqual(['down', 'repeated 9 times: down', 'down']);

  for (let index = 0; index < 1000; index++) repeats.warn({}, `kind ${index}`);
  expect(lines.length).toBeLessThan(110);
});

test('a line has its level, its own time, its fields and its message, in that order', () => {
  vi.useFakeTimers({ now: Date.parse('2030-01-02T03:04:05.006Z'), toFake: ['Date'] });
  onTestFinished(() => vi.useRealTimers());
  const lines = [];
  const log = createLogger('info', (line) => lines.push(line));
  log.debug('below the level');
  log.info({ id: 1, unset: undefined }, 'a "b"');
  vi.setSystemTime(Date.now() + 1);
  log.error({ unset: undefined }, '100%s');
  log.level = 'silent';
  log.fatal('below the level');
  expect(lines).toEqual([
    '{"level":"info","time":"2030-01-02T03:04:05.006Z","id":1,"msg":"a \\"b\\""}\n',
    '{"level":"error","time":"2030-01-02T03:04:05.007Z","msg":"100%s"}\n',
  ]);
});

test('control characters reach neither the file nor a terminal', () => {
  const path = '/a\u001b[2J\u009b\u007f\u202e\r\nforged';
  const lines = [];
  createLogger('info', (line) => lines.push(line)).info({ path, [path]: 1 }, path);
  expect(JSON.parse(lines[0]).path).toBe(path);
  for (const text of [lines[0], prettifier(false)(lines[0]), prettifier(false)(path)])
    expect(text).toMatch(/^[ -~]+\n$/);
});

describe('the log file', () => {
  test('rotates under one name, within a bounded total', async () => {
    const folder = tempFolder();
    const sink = new LogSink(logFile(join(folder, 'proxy.log'), { megabytes: 1, oldFiles: 2 }));
    for (let index = 0; index < 50; index++) {
      sink.write(`${'x'.repeat(MiB / 8 - 1)}\n`);
      await sink.flush();
    }
    sink.write('last\n');
    await sink.close();
    await expect.poll(() => readFileSync(join(folder, 'proxy.log'), 'utf8')).toMatch(/last\n$/);
    expect(readdirSync(folder).sort()).toEqual(['proxy.log', 'proxy.log.1', 'proxy.log.2']);
    for (const name of readdirSync(folder)) expect(statSync(join(folder, name)).size).toBeLessThan(1.5 * MiB);
  });

  test('goes on in a file that another tool has put in its place', async () => {
    const path = tempFile('');
    const sink = new LogSink(logFile(path));
    sink.write('before\n');
    await sink.flush();
    renameSync(path, `${path}.0`);
    writeFileSync(path, '');
    sink.write('after\n');
    await sink.close();
    expect(readFileSync(path, 'utf8')).toBe('after\n');
  });

  test('is taken up again after a time when it could not be written', async () => {
    const path = join(tempFolder(), 'proxy.log');
    const sink = new LogSink(logFile(path));
    rmSync(path);
    mkdirSync(path);
    await until(() => sink.write('lost\n') ?? sink.droppedLines > 0);
    rmSync(path, { recursive: true });
    writeFileSync(path, '');
    await expect.poll(() => sink.write('kept\n') ?? readFileSync(path, 'utf8')).toContain('kept');
    await sink.close();
  });
});

test('standard output may be a file, which has the last line when the process ends', async () => {
  const path = tempFile('');
  const file = openSync(path, 'w');
  const { proxy } = await serveRegistry({}, { stdio: ['ignore', file, 'pipe'] });
  closeSync(file);
  proxy.child.kill();
  await proxy.ended;
  expect(readFileSync(path, 'utf8')).toMatch(/"msg":"listening".*"msg":"stopped"}\n$/s);
});

describe('logs', () => {
  const line = (level, msg) => `${JSON.stringify({ level, time: new Date(), msg })}\n`;

  test('filters by level, reaches into rotated files, and can print JSON', async () => {
    const ANKA_PROXY_LOG_FILE = tempFile(line('info', 'c') + line('error', 'd'));
    writeFileSync(`${ANKA_PROXY_LOG_FILE}.1`, line('warn', 'a') + line('warn', 'b'));
    const logs = async (...args) => (await cli(['logs', ...args], { ANKA_PROXY_LOG_FILE })).stdout;
    expect(await logs('--level', 'warn', '-n', '2')).toMatch(/^\[[\d :-]+\] WARN: b\n\[[\d :-]+\] ERROR: d\n$/);
    expect(
      (await logs('--json'))
        .trim()
        .split('\n')
        .map((text) => JSON.parse(text).msg),
    ).toEqual(['a', 'b', 'c', 'd']);
  });

  test('follows across a rotation without losing a line', async () => {
    const path = tempFile(line('info', 'one'));
    const follower = launch(['logs', '-f'], { ANKA_PROXY_LOG_FILE: path });
    await until(() => follower.stdout.includes('one'));
    appendFileSync(path, line('info', 'two'));
    renameSync(path, `${path}.1`);
    writeFileSync(path, line('info', 'three'));
    await expect.poll(() => follower.stdout.match(/\w+$/gm)).toEqual(['one', 'two', 'three']);
  });

  test('uses colour on a terminal, unless NO_COLOR is set', async () => {
    const ANKA_PROXY_LOG_FILE = tempFile(line('warn', 'hello'));
    const nodeArgs = ['--import', 'data:text/javascript,process.stdout.isTTY = true'];
    const isColored = async (env) =>
      (await cli(['logs'], { ANKA_PROXY_LOG_FILE, TERM: 'xterm', ...env }, { nodeArgs })).stdout.includes('\u001b[');
    expect(await isColored({})).toBe(true);
    expect(await isColored({ NO_COLOR: '1' })).toBe(false);
  });
});
