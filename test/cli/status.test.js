import { expect, test } from 'vitest';
import { answer, hang } from '../../scripts/lib/faults.ts';
import { cli, fixedPorts, launch, serveRegistry } from '../support/command.js';
import { send } from '../support/http.js';
import { forwardedTo, KEY_ENV, startPair, startRegistry, until } from '../support/world.js';

test('shows sessions and the progress of transfers on one screen', async () => {
  const { registry, proxy } = await serveRegistry();
  registry.inject(/odd/, (_, response) =>
    response.writeHead(200, { 'Content-Length': 4096 }).write(Buffer.alloc(1024)),
  );
  registry.inject(/wait/, hang);
  for (const path of ['/odd', ...Array(30).fill('/wait')]) send(proxy.registry + path).catch(() => {});
  await until(
    async () => (await send(`${proxy.ops}/health`)).json.transfers[0]?.bytes && forwardedTo(registry).length === 31,
  );
  const { code, stdout } = await cli(['status'], proxy.env);
  expect(code).toBe(0);
  expect(stdout).toMatch(/^ready.*session of node-1.*31 running transfers.*\/odd +25% of 4 KiB +[\d.]+ K?i?B\/s/s);
  expect(stdout.split('\n').length).toBeLessThan(24);
});

test('fails when nothing runs or it is not ready, and can wait', async () => {
  const registry = await startRegistry();
  const { env } = await fixedPorts();
  expect(await cli(['status'], env)).toMatchObject({ code: 1, stdout: expect.stringMatching(/^not running/) });
  const waiting = cli(['status', '--json', '--wait', '20s'], env);
  const mend = registry.inject(/hand/, answer(200));
  launch(['serve', '--registry', registry.url], { ...KEY_ENV, ...env });
  await expect
    .poll(() => cli(['status'], env))
    .toMatchObject({ code: 1, stdout: expect.stringMatching(/^not ready.*empty reply/s) });
  mend();
  const { code, stdout } = await waiting;
  expect(code).toBe(0);
  expect(JSON.parse(stdout).ready).toBe(true);
});

test.each([true, false])("shows the key's expiry if the server tells it (%s)", async (keysAreOpen) => {
  const { registry, proxy } = await startPair({}, { auth: { keysAreOpen } });
  await until(() =>
    keysAreOpen ? proxy.logged(/expires in/).length : registry.requests.some(({ url }) => /apikey/.test(url)),
  );
  const { code, stdout } = await cli(['status'], { ANKA_PROXY_OPS_LISTEN: new URL(proxy.ops).port });
  expect(code).toBe(0);
  expect(stdout.includes('expires in 2')).toEqual(keysAreOpen);
  expect(proxy.logged(/./).some(({ level }) => level !== 'info')).toEqual(keysAreOpen);
});

test('status, doctor and every help fit 80 columns', async () => {
  const { registry, proxy, list } = await serveRegistry();
  await registry.stop();
  await list();
  const helps = ['', 'serve', 'install', 'config', 'config set', 'rotate', 'enroll'].map((name) =>
    `${name} --help`.trim(),
  );
  for (const command of ['status', 'doctor', ...helps]) {
    const { stdout } = await cli(command.split(' '), proxy.env);
    expect(stdout.length, command).toBeGreaterThan(100);
    expect(
      stdout.split('\n').filter(({ length }) => length > 80),
      command,
    ).toEqual([]);
  }
});

test('says at the top that the proxy is draining, but repeats no error of a server there', async () => {
  const { registry, proxy, url } = await startPair({ ANKA_PROXY_OUTAGE_GRACE: '0' });
  const top = async () => {
    const { stdout } = await cli(['status'], { ANKA_PROXY_OPS_LISTEN: new URL(proxy.ops).port });
    return stdout.split('\n\n')[0];
  };
  await registry.stop();
  await send(`${url}/registry/vm`);
  expect(await top()).toMatch(/^not ready[^\n]*$/);
  await proxy.sidecar.drain();
  expect(await top()).toMatch(/\ndraining/);
});
