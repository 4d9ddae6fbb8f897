import { expect, test } from 'vitest';
import { answer, hang } from '../../../scripts/lib/faults.ts';
import * as doctor from '../../../src/admin/commands/doctor.ts';
import * as status from '../../../src/admin/commands/status.ts';
import { defineProgram } from '../../../src/cli.ts';
import { cli, fixedPorts } from '../../support/command.js';
import { send } from '../../support/http.js';
import { runHere } from '../../support/in-process.js';
import { startStore } from '../../support/key-store.js';
import { forwardedTo, KEY_ENV, startPair, startProxy, startRegistry, until } from '../../support/world.js';

const opsOf = (proxy) => ({ ANKA_PROXY_OPS_LISTEN: new URL(proxy.ops).port });

test('shows sessions and the progress of transfers on one screen', async () => {
  const { registry, proxy } = await startPair();
  registry.inject(/odd/, (_, response) =>
    response.writeHead(200, { 'Content-Length': 4096 }).write(Buffer.alloc(1024)),
  );
  registry.inject(/wait/, hang);
  for (const path of ['/odd', ...Array(30).fill('/wait')]) send(proxy.registry + path).catch(() => {});
  await until(
    async () => (await send(`${proxy.ops}/health`)).json.transfers[0]?.bytes && forwardedTo(registry).length === 31,
  );
  const { code, stdout } = await runHere(status, {}, opsOf(proxy));
  expect(code).toBe(0);
  expect(stdout).toMatch(/^ready.*session of node-1.*31 running transfers.*\/odd +25% of 4 KiB +[\d.]+ K?i?B\/s/s);
  expect(stdout.split('\n').length).toBeLessThan(24);
});

test('fails when nothing runs or it is not ready, and can wait', async () => {
  const registry = await startRegistry();
  const { env } = await fixedPorts();
  expect(await runHere(status, {}, env)).toMatchObject({ code: 1, stdout: expect.stringMatching(/^not running/) });
  const waiting = cli(['status', '--json', '--wait', '20s'], env);
  const mend = registry.inject(/hand/, answer(200));
  await startProxy({ ANKA_PROXY_REGISTRY_URL: registry.url, ...env }, { ready: false });
  await expect
    .poll(() => runHere(status, {}, env))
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
  const { code, stdout } = await runHere(status, {}, opsOf(proxy));
  expect(code).toBe(0);
  expect(stdout.includes('expires in 2')).toEqual(keysAreOpen);
  expect(/expiry of key node-1 is unknown.*`Expires:/s.test(stdout)).toEqual(!keysAreOpen);
  expect(proxy.logged(/./).some(({ level }) => level !== 'info')).toEqual(keysAreOpen);
});

test('asks no server and runs no key command, whatever the shell holds', async () => {
  const [{ proxy }, other, store] = [await startPair(), await startRegistry(), startStore()];
  const shell = { ...store.settings, ANKA_ROOT_TOKEN: '1234567890', ANKA_PROXY_REGISTRY_URL: other.url };
  expect((await runHere(status, {}, { ...shell, HTTP_PROXY: other.url, ...opsOf(proxy) })).code).toBe(0);
  expect(other.requests).toEqual([]);
  expect(store.runs()).toBe(0);
});

test('status and doctor fit 80 columns', async () => {
  const { registry, proxy, url } = await startPair({ ANKA_PROXY_OUTAGE_GRACE: '0' });
  await registry.stop();
  await send(`${url}/registry/vm`);
  await until(() => proxy.logged(/^request$/).length > 0);
  const env = { ...KEY_ENV, ...opsOf(proxy), ANKA_PROXY_REGISTRY_URL: registry.url };
  for (const command of [status, doctor]) {
    const { stdout } = await runHere(command, {}, env);
    expect(stdout).toContain('1 request failed');
    expect(stdout.split('\n').filter(({ length }) => length > 80)).toEqual([]);
  }
});

test('every help fits 80 columns', () => {
  const helpOf = (command) => [...command.helpInformation().split('\n'), ...command.commands.flatMap(helpOf)];
  const lines = helpOf(defineProgram());
  expect(lines).toContainEqual(expect.stringContaining('Usage: anka-auth-proxy config set'));
  expect(lines.filter(({ length }) => length > 80)).toEqual([]);
});

test('says at the top that the proxy is draining, but repeats no error of a server there', async () => {
  const { registry, proxy, url } = await startPair({ ANKA_PROXY_OUTAGE_GRACE: '0' });
  const top = async () => {
    const { stdout } = await runHere(status, {}, opsOf(proxy));
    return stdout.split('\n\n')[0];
  };
  await registry.stop();
  await send(`${url}/registry/vm`);
  expect(await top()).toMatch(/^not ready[^\n]*$/);
  await proxy.sidecar.drain();
  expect(await top()).toMatch(/\ndraining/);
});
