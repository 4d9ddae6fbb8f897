import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { launch, preloading, rewriting } from '../support/command.js';
import { send, statusOf } from '../support/http.js';
import { tempFolder, until } from '../support/world.js';

/** Divides the tour's sizes by 16. CI also runs the demo as it is. The bundler heads each module with its path. */
const smallTour = () =>
  rewriting((code) =>
    code.replace(/^\/\/ src\/demo\/tour\.ts$.*?^\/\/ src\//gms, (tour) => tour.replaceAll('* MiB', '* 65536')),
  );

/** Damages a stored layer between the push and the pull. */
const ROT = `
  const fs = require('node:fs');
  const firstIn = (folder) => folder + '/' + fs.readdirSync(folder)[0];
  const write = process.stdout.write.bind(process.stdout);
  process.stdout.write = (text, ...rest) => {
    if (text.includes('Let the session expire')) fs.writeFileSync(firstIn(firstIn(process.env.TMPDIR)), 'rot', { flag: 'r+' });
    return write(text, ...rest);
  };`;

test('passes, and with --keep leaves a proxy to try until it is interrupted', async () => {
  const TMPDIR = tempFolder();
  const demo = launch(['demo', '--keep'], { TMPDIR }, { nodeArgs: smallTour() });
  await until(() => demo.stdout.includes('/health') || demo.child.exitCode !== null, 50_000);
  expect(demo.stdout).toMatch(/401.*16 MiB.*resumed.*equal.*checksum.*reserved once.*403.*Every step passed/s);
  expect(demo.stdout).toMatch(/anyone pulls, administrators push.*own\saccount\scounts\sas\sroot/s);
  expect(demo.stdout.split('\n').filter(({ length }) => length > 80)).toEqual([]);
  const urls = demo.stdout.match(/(?<=curl )http\S+registry\/vm/g);
  expect(await statusOf(urls[0])).toBe(401);
  expect(await statusOf(urls[1])).toBe(200);
  expect(demo.stdout).toContain('| shasum -a 256\n');
  const [layer] = demo.stdout.match(/http\S+\/layers\/mine/);
  await send(layer, { method: 'PUT', body: 'my layer' });
  expect(await send(layer, { headers: { Range: 'bytes=3-' } })).toMatchObject({ status: 206, text: 'layer' });
  demo.child.kill('SIGINT');
  expect((await demo.ended).code).toBe(0);
  expect(readdirSync(TMPDIR)).toEqual([]);
});

test('exits 1 when a step fails', async () => {
  const demo = launch(['demo'], { TMPDIR: tempFolder() }, { nodeArgs: [...smallTour(), ...preloading(ROT)] });
  expect(await demo.ended).toMatchObject({ code: 1, stdout: expect.stringMatching(/hashes\n +FAILED/) });
});
