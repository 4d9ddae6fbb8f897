import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { afterAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest';
import { answer } from '../../scripts/lib/faults.ts';
import { HOLDING_FLOODS, startFlood } from '../../scripts/lib/flood.ts';
import { endProcess } from '../../scripts/lib/programs.ts';
import { linksOf } from '../../src/admin/service/installed/links.ts';
import { layoutOf } from '../../src/shared/installation/layout.ts';
import { MiB } from '../../src/shared/limits.ts';
import { addAccount, shellAs } from '../support/accounts.js';
import { cli } from '../support/command.js';
import { seedLayer, statusOf } from '../support/http.js';
import { installed } from '../support/service.js';
import { forwardedTo, startController, startPair, until } from '../support/world.js';

execFileSync('/usr/sbin/groupadd', ['builders']);
const [ci, builder, guest] = [addAccount('ci'), addAccount('builder', '--groups', 'builders'), addAccount('guest')];
execFileSync('/usr/sbin/groupadd', ['--force', 'admin']);
const ada = addAccount('ada', '--groups', 'admin');
const root = { uid: 0, gid: 0, name: 'root' };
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
  [guest, 'GET', /account guest is not allowed.*ANKA_PROXY_REGISTRY_ACCOUNTS=.*,guest:pull/],
  [{ uid: 54_321, gid: 54_321, name: '54321' }, 'GET', /account 54321 is not allowed/],
  [root, 'DELETE', true],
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

test('the caller is who made the socket, even if it hands that to a setuid program', async () => {
  const { registry, url } = await startPair({ ANKA_PROXY_REGISTRY_ACCOUNTS });
  execFileSync('install', ['-m', '4755', '/usr/bin/setpriv', '/tmp/setuid-setpriv']);
  const script = `exec 3<>/dev/tcp/127.0.0.1/$1
    printf 'DELETE /registry/vm HTTP/1.0\\r\\n' >&3
    exec /tmp/setuid-setpriv --reuid 0 /bin/sh -c "printf '\\r\\n' >&3; exec cat <&3"`;
  const reply = await shellAs(guest, 'exec bash -c "$1" bash "$2"', script, new URL(url).port);
  expect(reply).toMatch(/^HTTP\/1.1 403.*account guest/s);
  expect(forwardedTo(registry)).toEqual([]);
});

test("this machine's own address is judged as loopback is, and another machine by its network alone", async () => {
  const ip = (words) => execFileSync('ip', words.split(' '));
  ip('netns add other');
  ip('link add near type veth peer far netns other');
  for (const words of ['address add 10.9.0.1/24 dev near', '-n other address add 10.9.0.2/24 dev far']) ip(words);
  for (const words of ['link set near up', '-n other link set far up']) ip(words);
  const listen = { ANKA_PROXY_REGISTRY_LISTEN: '0.0.0.0:0', ANKA_PROXY_ALLOW_CLIENTS: '10.9.0.0/24' };
  const { proxy, url } = await startPair({ ANKA_PROXY_REGISTRY_ACCOUNTS: 'ci:pull', ...listen });
  const list = `${url.replace('127.0.0.1', '10.9.0.1')}/registry/vm`;
  const fromOther = (method) => curlAs(root, list, method, '', 'nsenter --net=/run/netns/other curl');
  const replies = await Promise.all([curlAs(guest, list), curlAs(ci, list), fromOther('GET')]);
  expect(replies.map(({ status }) => status)).toEqual([403, 200, 200]);

  await proxy.reload({ ANKA_PROXY_REGISTRY_ACCOUNTS: '*:manage' });
  expect((await curlAs(guest, list, 'PUT')).status).not.toBe(403);
  expect(await fromOther('PUT')).toMatchObject({ status: 403, text: expect.stringContaining('machine at 10.9.0.2') });
});

describe('an installed daemon', () => {
  const removeInstallation = () => {
    for (const path of ['/Library', ...linksOf(layoutOf('daemon', '/')).map(({ path }) => path)])
      rmSync(path, { recursive: true, force: true });
  };
  beforeEach(removeInstallation);
  afterAll(removeInstallation);

  async function setUp(flags = []) {
    const controller = await startController();
    controller.pollMs = 0;
    const service = await installed(['--controller', controller.url, ...flags], {}, { kind: 'daemon' });
    service.registry.inject(/odd/, answer(200));
    const { registry, queue } = service.ports;
    const requests = {
      pull: [`${registry}/odd`],
      push: [`${registry}/odd`, 'PUT'],
      delete: [`${registry}/odd`, 'DELETE'],
      poll: [`${queue}/queue/v1/cmd/task`],
    };
    async function rightsOf(account) {
      const rights = [];
      for (const [right, request] of Object.entries(requests)) {
        const { status } = await curlAs(account, ...request);
        if (status !== 403) rights.push(status === 200 ? right : `${right}: ${status}`);
      }
      return rights.join(' ');
    }
    return { ...service, rightsOf, requests };
  }

  test.each([[[]], [['--run-as', 'builder']]])(
    'gives each account exactly its rights, also while a guest floods it (%j)',
    async (flags) => {
      const { ports, rightsOf, health, registry } = await setUp(flags);
      const { pid } = await health();
      expect(await rightsOf(guest)).toBe('pull');
      expect(await rightsOf(builder)).toBe(flags.length > 0 ? 'pull push delete poll' : 'pull');

      const kinds = HOLDING_FLOODS.filter((kind) => !kind.startsWith('downloads'));
      const flood = await startFlood(guest.uid, kinds, {
        registry: ports.registry,
        queue: ports.queue,
        ops: ports.ops,
      });
      onTestFinished(() => endProcess(flood));
      registry.requests.length = 0;
      for (let round = 0; round < 3; round++) {
        expect(await rightsOf(root)).toBe('pull push delete poll');
        expect(await rightsOf(ada)).toBe('pull push');
        expect(await health()).toMatchObject({ pid, ready: true });
      }
      expect(forwardedTo(registry).filter(({ method }) => method === 'PUT')).toHaveLength(6);
    },
    180_000,
  );

  test('refuses with a command that allows the request, and nothing more', async () => {
    const { run, rightsOf, requests } = await setUp();
    for (const right of ['push', 'poll']) {
      const { text } = await curlAs(ci, ...requests[right]);
      const [, assignment] = /run `sudo anka-auth-proxy config set '?(.*?)'?`/.exec(text);
      expect((await run(['config', 'set', assignment])).code).toBe(0);
    }
    expect([await rightsOf(ci), await rightsOf(guest), await rightsOf(root)]).toEqual([
      'pull push poll',
      'pull',
      'pull push delete poll',
    ]);
  });

  test('of an earlier release is not upgraded in silence while an account other than root uses its queue', async () => {
    const { install, layout, ports } = await setUp();
    const manifest = `${layout.program}/dist/manifest.json`;
    writeFileSync(manifest, JSON.stringify({ ...JSON.parse(readFileSync(manifest)), version: '0.5.0' }));
    const script =
      'exec 3<>/dev/tcp/127.0.0.1/$0; echo connected; while printf "GET /queue/x HTTP/1.1\\r\\nHost: localhost\\r\\n\\r\\n" >&3; do sleep 5; done';
    const agent = spawn('bash', ['-c', script, new URL(ports.queue).port], { uid: ci.uid, gid: ci.gid });
    onTestFinished(() => endProcess(agent));
    await once(agent.stdout, 'data');

    const refused = await install([]);
    expect(refused).toMatchObject({ code: 78, stderr: expect.stringContaining('account ci is using the queue') });
    const [, assignment] = /agent, add --set (\S+);/.exec(refused.stderr);
    expect(assignment).toBe('ANKA_PROXY_QUEUE_ACCOUNTS=root,ci');
    const upgraded = await install(['--set', assignment]);
    expect(upgraded).toMatchObject({ code: 0, stderr: expect.stringContaining('only administrators may push now') });
  });
});
