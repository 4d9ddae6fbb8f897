import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { VERSION } from '../../../src/shared/version.ts';
import { cli, fixedPorts, serve } from '../../support/command.js';
import { flat, ROOT_TOKEN } from '../../support/service.js';
import { installed } from '../../support/simulated-mac.js';
import { ID, KEY, KEY_ENV, pem, startRegistry, tempFile } from '../../support/world.js';

test('--user and --set work for the commands that read settings, and `config get` prints one value', async () => {
  const { run } = await installed();
  for (const name of ['status', 'logs', 'doctor', 'config'])
    expect((await run([name, '--user', '--set', 'ANKA_PROXY_LOG_LEVEL=warn'])).code, name).toBe(0);
  const get = (...args) => run(['config', 'get', ...args]);
  expect(await get('ANKA_API_KEY_ID')).toMatchObject({ code: 0, stdout: `${ID}\n` });
  expect(await get('ANKA_PROXY_PULL_STREAMS')).toMatchObject({ code: 0, stdout: '1\n' });
  expect(await get('NO_PROXY')).toMatchObject({ code: 1, stdout: '' });
  const secret = await get('ANKA_ROOT_TOKEN', '--set', `ANKA_ROOT_TOKEN=${ROOT_TOKEN}`);
  expect(secret).toMatchObject({ code: 0, stdout: '(hidden)\n' });
});

test('`serve` takes --set', async () => {
  const proxy = await serve({}, { args: ['--set', `ANKA_PROXY_REGISTRY_URL=${(await startRegistry()).url}`] });
  expect(proxy.child.exitCode).toBeNull();
});

test('`report` has every section, fits 80 columns, and holds no secret', async () => {
  const command = `cat ${tempFile(pem(KEY))} # hunter1`;
  const { run, list, layout } = await installed([
    '--set',
    'ANKA_PROXY_KEYSTORE_PASSWORD=hunter2',
    '--set',
    'HTTPS_PROXY=http://me:hunter3@127.0.0.1:1',
  ]);
  await list();
  writeFileSync(layout.logFile, `a stray hunter2 and ${pem(KEY).replaceAll('\n', '')}\n`, { flag: 'a' });
  const { code, stdout } = await run(['report'], { ANKA_ROOT_TOKEN: ROOT_TOKEN, ANKA_API_KEY_COMMAND: command });
  expect(code).toBe(0);
  expect(stdout).toMatch(
    new RegExp(`${VERSION}.*Node ${process.versions.node}.*KEY_ID=${ID}.*ok +shake.*"ready": true.*listening`, 's'),
  );
  expect(stdout).not.toMatch(/hunter\d|the-root-token|MII/);
  expect(stdout.split('\n').filter((line) => line.length > 80 && !line.includes('/Library/'))).toEqual([]);
});

test('`report` prints what it can when nothing works', async () => {
  const { code, stdout } = await cli(['report'], (await fixedPorts()).env);
  expect(code).toBe(0);
  expect(flat(stdout)).toMatch(/FAIL settings.*no proxy answers.*There is no log/);
});

test('`logs --since` takes a duration or a time, across rotations', async () => {
  const ago = (minutes) => new Date(Date.now() - minutes * 60_000).toISOString();
  const line = (minutes) => `${JSON.stringify({ level: 'info', time: ago(minutes), msg: `${minutes} ago` })}\n`;
  const ANKA_PROXY_LOG_FILE = tempFile(line(1));
  writeFileSync(`${ANKA_PROXY_LOG_FILE}.1`, line(30) + line(5).repeat(150));
  const since = (when) => cli(['logs', '--since', when], { ANKA_PROXY_LOG_FILE, TZ: 'UTC' });
  const outputs = await Promise.all(['10m', ago(10), ago(10).slice(11, 16)].map(since));
  expect(outputs.map(({ stdout }) => stdout.match(/ago/g).length)).toEqual([151, 151, 151]);
  expect((await since('lately')).code).toBe(64);
});

test('doctor suggests several connections for a distant registry, unless they are set', async () => {
  const registry = await startRegistry();
  const { env } = await fixedPorts();
  registry.inject(/status/, () => new Promise((resolve) => setTimeout(resolve, 40, 'continue')));
  const advice = async (...flags) =>
    (await cli(['doctor', '--registry', registry.url, ...flags], { ...KEY_ENV, ...env })).stdout.includes(
      'PULL_STREAMS=8',
    );
  expect(await advice()).toBe(true);
  expect(await advice('--set', 'ANKA_PROXY_PULL_STREAMS=4')).toBe(false);
});
