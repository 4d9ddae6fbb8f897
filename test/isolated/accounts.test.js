import { execFileSync } from 'node:child_process';
import { cpSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { MiB } from '../../src/shared/limits.ts';
import { addAccount, shellAs } from '../support/accounts.js';
import { BIN, cli, serveRegistry } from '../support/command.js';
import { seedLayer, statusOf } from '../support/http.js';
import { flat } from '../support/service.js';
import { forwardedTo, startController, startPair, until } from '../support/world.js';

execFileSync('/usr/sbin/groupadd', ['builders']);
const [ci, builder, guest] = [addAccount('ci'), addAccount('builder', '--groups', 'builders'), addAccount('guest')];
const ANKA_PROXY_REGISTRY_ACCOUNTS = 'root:manage,ci:pull,%builders:push';

async function curlAs(account, url, method = 'GET', flags = '', curl = 'curl') {
  const text = await shellAs(account, `${curl} -sg ${flags} -X "$1" -w '%{http_code}' "$2"`, method, url);
  return { status: Number(text.slice(-3)), text };
}

test.each([
  [ci, 'GET', true],
  [ci, 'PUT', /account ci, which has pull access.*ANKA_PROXY_REGISTRY_ACCOUNTS/],
  [ci, 'DELETE', /account ci.*ANKA_PROXY_REGISTRY_ACCOUNTS/],
  [builder, 'PUT', true],
  [builder, 'DELETE', /account builder, which has push access/],
  [guest, 'GET', /account guest is not allowed; add it to ANKA_PROXY_REGISTRY_ACCOUNTS/],
  [{ uid: 54_321, gid: 54_321, name: '54321' }, 'GET', /account 54321 is not allowed/],
  [{ uid: 0, gid: 0, name: 'root' }, 'DELETE', true],
])('$name: %s', async (account, method, outcome) => {
  const { registry, proxy, url } = await startPair({ ANKA_PROXY_REGISTRY_ACCOUNTS });
  const { status, text } = await curlAs(account, `${url}/registry/vm`, method);
  if (outcome === true) expect(forwardedTo(registry)).toMatchObject([{ method }]);
  else {
    expect(status).toBe(403);
    expect(text).toMatch(outcome);
    expect(forwardedTo(registry)).toEqual([]);
  }
  await expect.poll(() => proxy.logged(/^request$|^refused/)).toMatchObject([{ account: account.name, method }]);
});

test('the access level stays the ceiling', async () => {
  const { registry, url } = await startPair({ ANKA_PROXY_REGISTRY_ACCOUNTS, ANKA_PROXY_REGISTRY_ACCESS: 'pull' });
  expect(await statusOf(`${url}/registry/vm`, { method: 'DELETE' })).toBe(403);
  expect(forwardedTo(registry)).toEqual([]);
});

test('the queue has a list of its own, over IPv6 too, and health has none', async () => {
  const controller = await startController();
  const { proxy } = await startPair({ ANKA_PROXY_CONTROLLER_URL: controller.url, ANKA_PROXY_QUEUE_ACCOUNTS: 'ci' });
  const task = `${proxy.queue.replace('127.0.0.1', '[::1]')}/queue/v1/cmd/task`;
  controller.enqueue();
  expect((await curlAs(guest, task)).text).toMatch(/guest.*QUEUE_ACCOUNTS/);
  expect(forwardedTo(controller)).toEqual([]);
  const allowed = [
    curlAs(ci, task),
    curlAs(guest, `${proxy.ops}/health`),
    curlAs(guest, `${proxy.registry}/registry/vm`),
  ];
  expect((await Promise.all(allowed)).map(({ status }) => status)).toEqual([200, 200, 200]);
});

test("the same port at another address does not borrow a listed account's name", async () => {
  const { registry, proxy, url } = await startPair({ ANKA_PROXY_REGISTRY_ACCOUNTS });
  const { path } = await seedLayer(registry, 50 * MiB);
  void curlAs(ci, url + path, 'GET', '--interface 127.0.0.2 --local-port 19000 --limit-rate 1k -o /dev/null').catch(
    () => {},
  );
  await until(() => proxy.sidecar.health().transfers[0]?.account === 'ci');
  const { status } = await curlAs(guest, `${url}/registry/vm`, 'GET', '--interface 127.0.0.3 --local-port 19000');
  expect(status).toBe(403);
  expect(forwardedTo(registry).length).toBe(1);
  expect((await cli(['status'], { ANKA_PROXY_OPS_LISTEN: new URL(proxy.ops).port })).stdout).toContain('account ci');
});

test('a setuid program does not lend its owner', async () => {
  const { registry, url } = await startPair({ ANKA_PROXY_REGISTRY_ACCOUNTS });
  execFileSync('install', ['-m', '4755', '/usr/bin/curl', '/tmp/setuid-curl']);
  const { status, text } = await curlAs(guest, `${url}/registry/vm`, 'DELETE', '', '/tmp/setuid-curl');
  expect(status).toBe(403);
  expect(text).toContain('cannot be found');
  expect(forwardedTo(registry)).toEqual([]);
});

test('nor does one that also sets its real uid, after the request is written', async () => {
  const { registry, url } = await startPair({ ANKA_PROXY_REGISTRY_ACCOUNTS });
  execFileSync('install', ['-m', '4755', '/usr/bin/setpriv', '/tmp/setuid-setpriv']);
  const script = `exec 3<>/dev/tcp/127.0.0.1/$1
    printf 'DELETE /registry/vm HTTP/1.0\\r\\n' >&3
    exec /tmp/setuid-setpriv --reuid 0 /bin/sh -c "printf '\\r\\n' >&3; exec cat <&3"`;
  const reply = await shellAs(guest, 'exec bash -c "$1" bash "$2"', script, new URL(url).port);
  expect(reply).toMatch(/^HTTP\/1.1 403/);
  expect(forwardedTo(registry)).toEqual([]);
});

test("this machine's own address is judged as loopback is, and another machine by its network alone", async () => {
  const ip = (words) => execFileSync('ip', words.split(' '));
  ip('netns add other');
  ip('link add near type veth peer far netns other');
  for (const words of ['address add 10.9.0.1/24 dev near', '-n other address add 10.9.0.2/24 dev far']) ip(words);
  for (const words of ['link set near up', '-n other link set far up']) ip(words);
  const listen = { ANKA_PROXY_REGISTRY_LISTEN: '0.0.0.0:0', ANKA_PROXY_ALLOW_CLIENTS: '10.9.0.0/24' };
  const { url } = await startPair({ ANKA_PROXY_REGISTRY_ACCOUNTS: 'ci:pull', ...listen });
  const list = `${url.replace('127.0.0.1', '10.9.0.1')}/registry/vm`;
  const fromOther = curlAs({ uid: 0, gid: 0 }, list, 'GET', '', 'nsenter --net=/run/netns/other curl');
  expect((await Promise.all([curlAs(guest, list), curlAs(ci, list), fromOther])).map(({ status }) => status)).toEqual([
    403, 200, 200,
  ]);
});

test('a proxy that cannot see other accounts refuses them, and says why at start and in doctor', async () => {
  cpSync(dirname(BIN), '/tmp/dist', { recursive: true });
  const asCi = { bin: '/tmp/dist/anka-auth-proxy.js', uid: ci.uid, gid: ci.gid, cwd: '/' };
  const { registry, proxy } = await serveRegistry(
    { ANKA_PROXY_REGISTRY_ACCOUNTS: 'ci,guest', HOME: '/nonexistent' },
    asCi,
  );
  const list = `${proxy.registry}/registry/vm`;
  expect(await curlAs(guest, list)).toMatchObject({ status: 403, text: expect.stringContaining('--run-as root') });
  expect(forwardedTo(registry)).toMatchObject([]);
  expect((await curlAs(ci, list)).status).toBe(200);
  const why = /only root can see other accounts' sockets, so this proxy refuses guest.*--run-as root/;
  await expect.poll(() => proxy.stdout).toMatch(why);
  expect(flat((await cli(['doctor'], proxy.env, asCi)).stdout)).toMatch(why);
});
