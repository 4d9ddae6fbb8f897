import fs, {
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
import { PassThrough, Writable } from 'node:stream';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { FakeClock } from '../../../scripts/lib/fake-clock.ts';
import { createLogger } from '../../../src/daemon/observe/log.ts';
import { logFile } from '../../../src/daemon/observe/log-file.ts';
import { LogSink } from '../../../src/daemon/observe/log-sink.ts';
import { RepeatLog } from '../../../src/daemon/observe/repeats.ts';
import { MiB } from '../../../src/shared/limits.ts';
import { prettifier } from '../../../src/shared/terminal/pretty-log.ts';
import { preloading, serveRegistry } from '../../support/command.js';
import { replaceBuiltin, setLimits, tempFile, tempFolder, until } from '../../support/world.js';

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
    const sink = new LogSink(logFile(join(folder, 'proxy.log'), MiB / 2));
    for (let index = 0; index < 50; index++) {
      sink.write(`${'x'.repeat(MiB / 8 - 1)}\n`);
      await sink.flush();
    }
    sink.write('last\n');
    await sink.flush();
    await expect.poll(() => readFileSync(join(folder, 'proxy.log'), 'utf8')).toMatch(/last\n$/);
    expect(readdirSync(folder).sort()).toEqual([
      'proxy.log',
      'proxy.log.1',
      'proxy.log.2',
      'proxy.log.3',
      'proxy.log.4',
    ]);
    for (const name of readdirSync(folder)) expect(statSync(join(folder, name)).size).toBeLessThan(0.75 * MiB);
  });

  test('goes on in a file that another tool has put in its place', async () => {
    const path = tempFile('');
    const sink = new LogSink(logFile(path));
    sink.write('before\n');
    await sink.flush();
    renameSync(path, `${path}.0`);
    writeFileSync(path, '');
    sink.write('after\n');
    await sink.flush();
    expect(readFileSync(path, 'utf8')).toBe('after\n');
  });

  test("is rotated if it has become another account's, and no old file is lost by that", () => {
    const path = tempFile('theirs');
    writeFileSync(`${path}.1`, 'older');
    // Root may open any file.
    const denied = Object.assign(new Error('denied'), { code: 'EACCES' });
    const open = vi.fn(openSync).mockImplementationOnce(() => {
      throw denied;
    });
    replaceBuiltin(fs, 'openSync', open);
    logFile(path);
    expect(['', '.1', '.2'].map((end) => readFileSync(path + end, 'utf8'))).toEqual(['', 'theirs', 'older']);
  });

  test('is made again, with its folder, if another tool removes both', async () => {
    const folder = join(tempFolder(), 'logs');
    const sink = new LogSink(logFile(join(folder, 'proxy.log')));
    rmSync(folder, { recursive: true });
    sink.write('after\n');
    await sink.flush();
    expect(readFileSync(join(folder, 'proxy.log'), 'utf8')).toBe('after\n');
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
    await sink.flush();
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

test('a crash is logged without the fields of its error, even if another follows at once', async () => {
  const crashTwice = `process.on('SIGUSR2', () => {
    for (const name of ['first', 'second'])
      setImmediate(() => { throw Object.assign(new Error(name), { header: ['hunter', 2].join('') }); });
  });`;
  const { proxy } = await serveRegistry({}, { nodeArgs: preloading(crashTwice) });
  proxy.child.kill('SIGUSR2');
  const { code, stdout, stderr } = await proxy.ended;
  expect(stdout + stderr).not.toContain('hunter2');
  expect(stdout).toMatch(/Error: first.*"msg":"crashed"/);
  expect(code).toBe(1);
});

// Node does that to the input of a child process that has ended.
test('the log is opened again if its stream is destroyed without an error', async () => {
  let stream;
  const sink = new LogSink(() => {
    stream = new PassThrough();
    return stream;
  });
  sink.write('before\n');
  await sink.flush();
  stream.destroy();
  sink.write('after\n');
  await sink.flush();
  expect(sink.droppedLines).toBe(0);
  expect(String(stream.read())).toBe('after\n');
});

test('a stream that takes nothing holds a bounded backlog, and further lines are counted', async () => {
  setLimits({ logFlushMs: 1 });
  const stream = new Writable({ write() {} });
  const sink = new LogSink(() => stream);
  for (let index = 0; index < 8; index++) {
    sink.write('x'.repeat(MiB));
    await sink.flush();
  }
  expect(stream.writableLength).toBe(5 * MiB);
  expect(sink.droppedLines).toBe(3);
});
