import { appendFileSync, renameSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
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
