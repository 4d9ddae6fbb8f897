// From a real proxy's traffic to what `doctor`, `report`, `status` and `logs` say of it.
import { expect, test } from 'vitest';
import { answer, stallAfter } from '../../../scripts/lib/faults.ts';
import * as doctor from '../../../src/admin/commands/doctor.ts';
import * as logs from '../../../src/admin/commands/logs.ts';
import * as report from '../../../src/admin/commands/report.ts';
import * as status from '../../../src/admin/commands/status.ts';
import { MiB } from '../../../src/shared/limits.ts';
import { open, push, seedLayer, send } from '../../support/http.js';
import { runHere } from '../../support/in-process.js';
import { flat } from '../../support/service.js';
import { ANY_PORTS, KEY_ENV, startController, startPair, tempFile, until } from '../../support/world.js';

async function startNode(settings) {
  const { registry, proxy, url } = await startPair(settings, { limits: { parallelFromBytes: 2 * MiB } });
  const layer = url + (await seedLayer(registry, 2 * MiB, 'apollo-disk')).path;

  /** Runs a command once so many requests have been logged. */
  async function after(requests, command, options = {}) {
    await until(() => proxy.logged(/^(request$|refused)/).length === requests);
    const env = {
      ...KEY_ENV,
      ...ANY_PORTS,
      ANKA_PROXY_REGISTRY_URL: registry.url,
      ANKA_PROXY_OPS_LISTEN: new URL(proxy.ops).port,
      ANKA_PROXY_LOG_FILE: tempFile(proxy.lines.map((line) => `${JSON.stringify(line)}\n`).join('')),
    };
    return runHere(command, options, env);
  }
  return { registry, proxy, url, layer, after };
}

test('`doctor` and `report` tell of a pull and a push, and make no request for that', async () => {
  const { registry, url, layer, after } = await startNode();
  expect(flat((await after(0, doctor)).stdout)).toMatch(/- pulls .*no finished.*- pushes .*no finished/);

  await send(`${layer}?id=apollo&tag=nightly&signature=hunter2`);
  expect(flat((await after(1, doctor)).stdout)).toMatch(
    /ok pulls 1 download finished, 2 MiB at .*resuming is by range/,
  );

  await push(url, MiB);
  const { stdout } = await after(2, report);
  expect(flat(stdout)).toMatch(/ok pushes 1 upload finished, 1 MiB/);
  expect(/== Requests\n(.*?)\n\n/s.exec(stdout)[1].split('\n')).toEqual([
    'Count  Method  Route                           Statuses  resumableBy',
    '1      GET     /registry/{name}/layers/{name}  200       range',
    '1      PUT     /registry/{name}/layers/{hex}   200',
  ]);
  expect(registry.requests.filter((request) => request.url.includes('/layers/'))).toHaveLength(2);
});

test('`doctor` stops advising streams once a distant registry has shown that it has no ranges', async () => {
  const { registry, layer, after } = await startNode();
  registry.inject(/status/, () => new Promise((resolve) => setTimeout(resolve, 30, 'continue')));
  expect((await after(0, doctor)).stdout).toContain('PULL_STREAMS');
  registry.inject(/layers/, answer(200, Buffer.alloc(2 * MiB), { 'Content-Length': 2 * MiB }));
  await send(layer);
  expect((await after(1, doctor)).stdout).not.toContain('PULL_STREAMS');
});

test("`logs --template` finds one job's 404, refusal and abandoned pull", async () => {
  const { registry, url, layer, after } = await startNode({ ANKA_PROXY_REGISTRY_ACCESS: 'pull' });
  await send(`${url}/registry/vm?id=gemini`);
  await send(`${url}/registry/vm?id=my%20job`);
  await send(`${url}/registry/my%20job`);
  for (const id of ['gemini', 'my+job']) await send(`${url}/registry/vm?id=${id}`, { method: 'DELETE' });
  registry.inject(/layers/, stallAfter(MiB));
  (await open(`${layer}?id=my%20job&tag=v3`)).destroy();

  const found = async (options) => (await after(6, logs, options)).stdout.split('\n').filter(Boolean);
  expect(await found({ template: 'my job' })).toEqual([
    expect.stringContaining('GET /registry/vm?id=my job 404'),
    expect.stringContaining('GET /registry/my%20job 404'),
    expect.stringMatching(/refused: DELETE is not allowed.*my job/),
    expect.stringMatching(/tag=v3 200 .*aborted/),
  ]);
  expect(await found({ template: 'my job', level: 'warn' })).toHaveLength(1);
  expect(await found({ template: 'tag=v3' })).toHaveLength(1);
  expect(await found({ template: 'registry answered' })).toEqual([]);
});

test('`status` and `doctor` name each template that got a 403, from the server or from the proxy', async () => {
  const { registry, url, layer, after } = await startNode({ ANKA_PROXY_REGISTRY_ACCESS: 'pull' });
  registry.inject(/layers/, answer(403, '{"status":"FAIL","message":"no"}', { 'Content-Type': 'application/json' }));
  await send(`${layer}?id=apollo&tag=v1`);
  await send(`${layer}?id=gemini&tag=v2&signature=hunter2`);
  await send(`${url}/registry/vm?id=mercury&tag=v3`, { method: 'DELETE' });

  for (const command of [status, doctor]) {
    const { stdout } = await after(3, command);
    for (const query of ['?id=apollo&tag=v1)', '?id=gemini&tag=v2)']) expect(stdout).toContain(query);
    expect(stdout.match(/\?id=mercury&tag=v3/g)).toHaveLength(1);
  }
  expect(await after(3, status)).toMatchObject({ code: 0, stdout: expect.stringContaining('REGISTRY_ACCESS') });
});

test.each([
  ['with a log', {}],
  ['without one', { set: ['ANKA_PROXY_LOG_FILE='] }],
])('a DELETE that was rightly refused brings no advice to allow it, %s', async (_, options) => {
  const { url, after } = await startNode({ ANKA_PROXY_REGISTRY_ACCESS: 'push' });
  await send(`${url}/registry/vm?id=mercury`, { method: 'DELETE' });
  const { code, stdout } = await after(1, doctor, { ...options, json: true });
  const findings = JSON.parse(stdout).findings.filter(({ detail }) => detail.includes('id=mercury'));
  expect(code).toBe(0);
  expect(findings).toMatchObject([{ result: 'ok' }]);
  expect(JSON.stringify(findings)).not.toMatch(/raise|config set/);
});

test.each([
  ['with a log', {}],
  ['without one', { set: ['ANKA_PROXY_LOG_FILE='] }],
])('a registry that answers every pull with 403 makes `doctor` fail, %s', async (_, options) => {
  const { registry, layer, after } = await startNode();
  await send(layer);
  registry.inject(/layers/, answer(403, '{"status":"FAIL","message":"no"}', { 'Content-Type': 'application/json' }));
  for (const id of ['a', 'b', 'c']) await send(`${layer}?id=${id}`);
  const { code, stdout } = await after(4, doctor, options);
  expect(code).toBe(1);
  expect(flat(stdout)).toMatch(/FAIL .*answered 403: no remedy: .*download_vm/);
});

test('a refused poll makes `doctor` fail, with the way to allow it, only if it came from root', async () => {
  const controller = await startController();
  const { proxy, after } = await startNode({
    ANKA_PROXY_CONTROLLER_URL: controller.url,
    ANKA_PROXY_QUEUE_ACCOUNTS: '54321',
  });
  for (let poll = 0; poll < 12; poll++) await send(`${proxy.queue}/queue/v1/cmd/task`);
  await until(() => proxy.logged(/^refused/).length > 0);
  await proxy.sidecar.stop();
  const { code, stdout } = await after(1, doctor);
  const isRoot = process.getuid() === 0;
  expect(code).toBe(isRoot ? 1 : 0);
  expect(flat(stdout)).toMatch(isRoot ? /FAIL refusals GET \/queue.*node's agent/ : /ok refusals access control works/);
  expect(/remedy: .*QUEUE_ACCOUNTS=54321,/.test(flat(stdout))).toBe(isRoot);
});

test('`report` hides a signed URL that an earlier version has logged', async () => {
  const request = { msg: 'request', listener: 'registry', method: 'GET', path: '/file', status: 500 };
  const line = { level: 'info', time: new Date(), ...request, serverMessage: 'https://s3/a?sig=hunter2 failed' };
  const { registry } = await startNode();
  const env = {
    ...KEY_ENV,
    ANKA_PROXY_REGISTRY_URL: registry.url,
    ANKA_PROXY_LOG_FILE: tempFile(JSON.stringify(line)),
  };
  const { stdout } = await runHere(report, {}, { ...ANY_PORTS, ...env });
  expect(stdout.match(/https:\/\/s3\/a\S*/g)).toEqual(['https://s3/a?(hidden)', 'https://s3/a?(hidden)']);
});
