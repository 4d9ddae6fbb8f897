import { appendFileSync, mkdirSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { Tail } from '../../../src/admin/log-reader.ts';
import { cli, launch } from '../../support/command.js';
import { tempFile, until } from '../../support/world.js';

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

  test('leaves out an old file that cannot be read', async () => {
    const ANKA_PROXY_LOG_FILE = tempFile(line('info', 'new'));
    mkdirSync(`${ANKA_PROXY_LOG_FILE}.1`);
    writeFileSync(`${ANKA_PROXY_LOG_FILE}.2`, line('info', 'old'));
    const { stdout } = await cli(['logs'], { ANKA_PROXY_LOG_FILE });
    expect(stdout.match(/\w+$/gm)).toEqual(['old', 'new']);
  });

  test('does not take a log that it cannot reach for one that was never written', async () => {
    const ANKA_PROXY_LOG_FILE = `${tempFile('')}.loop`;
    expect((await cli(['logs'], { ANKA_PROXY_LOG_FILE })).stderr).toContain('has not run yet');
    symlinkSync(ANKA_PROXY_LOG_FILE, ANKA_PROXY_LOG_FILE);
    expect((await cli(['logs'], { ANKA_PROXY_LOG_FILE })).stderr).toContain('ELOOP');
  });

  test('shows every line, whatever the types of its fields', async () => {
    const odd = [{ reason: 5 }, { query: { id: { toString: 1 } } }, { level: { toString: 1 } }, { time: [] }];
    const request = { level: 'info', time: new Date(), msg: 'request', method: 'GET', path: '/a' };
    const lines = odd.map((fields) => `${JSON.stringify({ ...request, ...fields })}\n`);
    const env = { ANKA_PROXY_LOG_FILE: tempFile(lines.join('') + line('info', 'last')) };
    const all = await cli(['logs'], env);
    expect(all.code).toBe(0);
    expect(all.stdout.trim().split('\n')).toHaveLength(5);
    expect((await cli(['logs', '--template', '/a', '--since', '1h'], env)).stdout.match(/GET \/a/g)).toHaveLength(2);
  });

  test('says which server answered, where the log has named several of its kind', async () => {
    const entry = (fields) => `${JSON.stringify({ level: 'info', time: new Date(), ...fields })}\n`;
    const pull = entry({ msg: 'request', listener: 'registry', method: 'GET', path: '/a', upstream: 'http://replica' });
    const ANKA_PROXY_LOG_FILE = tempFile(pull);
    async function after(service) {
      writeFileSync(`${ANKA_PROXY_LOG_FILE}.1`, entry({ msg: 'session opened', service, upstream: 'http://other' }));
      return (await cli(['logs', '-n', '1'], { ANKA_PROXY_LOG_FILE })).stdout;
    }
    expect(await after('registry')).toContain('at http://replica');
    expect(await after('controller')).not.toContain('replica');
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

  test('follows a line that arrives in two parts, cut inside a character', () => {
    const bytes = Buffer.from('é\n');
    const path = tempFile(bytes.subarray(0, 1));
    const tail = new Tail(path);
    expect(tail.read()).toEqual([]);
    appendFileSync(path, bytes.subarray(1));
    expect(tail.read()).toEqual(['é']);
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
