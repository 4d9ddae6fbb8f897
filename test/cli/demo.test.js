import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { launch } from '../support/command.js';
import { statusOf } from '../support/http.js';
import { tempFolder, until } from '../support/world.js';

test('passes, and with --keep leaves a proxy to try until it is interrupted', async () => {
  const TMPDIR = tempFolder();
  const demo = launch(['demo', '--keep'], { TMPDIR });
  await until(() => demo.stdout.includes('/health'), 50_000);
  expect(demo.stdout).toMatch(/401.*256 MiB.*resumed.*equal.*checksum.*reserved once.*403.*Every step passed/s);
  expect(demo.stdout.split('\n').filter(({ length }) => length > 80)).toEqual([]);
  const urls = demo.stdout.match(/(?<=curl )http\S+registry\/vm/g);
  expect(await statusOf(urls[0])).toBe(401);
  expect(await statusOf(urls[1])).toBe(200);
  expect(demo.stdout).toContain('| shasum -a 256\n');
  demo.child.kill('SIGINT');
  expect((await demo.ended).code).toBe(0);
  expect(readdirSync(TMPDIR)).toEqual([]);
}, 60_000);

test('exits 1 when a step fails', async () => {
  const TMPDIR = tempFolder();
  const demo = launch(['demo'], { TMPDIR });
  await until(() => demo.stdout.includes('Let the session expire'), 25_000);
  const folder = join(TMPDIR, readdirSync(TMPDIR)[0]);
  writeFileSync(join(folder, readdirSync(folder)[0]), 'rot', { flag: 'r+' });
  expect(await demo.ended).toMatchObject({ code: 1, stdout: expect.stringMatching(/hashes\n +FAILED/) });
});
