import { expect, test } from 'vitest';
import { answer, reset } from '../../../scripts/lib/faults.ts';
import { connectRaw, raw, seedLayer, send, statusOf } from '../../support/http.js';
import { forwardedTo, newKey, pem, startController, startPair, startProxy, until } from '../../support/world.js';

const POLL = '/queue/v1/cmd/task';
const REPORT = '/queue/v1/controller/task';

async function startQueue(settings) {
  const controller = await startController();
  const proxy = await startProxy({ ANKA_PROXY_CONTROLLER_URL: controller.url, ...settings });
  return { controller, proxy, url: proxy.queue };
}

test('a task makes its round trip once, across lost sessions and with no registry', async () => {
  const { controller, proxy, url } = await startQueue({ ANKA_PROXY_LOG_LEVEL: 'debug' });
  const task = controller.enqueue();
  controller.auth.forgetSessions();
  expect((await send(url + POLL)).json.body).toEqual(task);
  controller.auth.forgetSessions();
  expect(await statusOf(url + REPORT, { method: 'POST', body: JSON.stringify(task) })).toBe(200);
  expect(controller.reserved).toEqual([task]);
  expect(controller.reports).toEqual([task]);
  expect(proxy.registry).toBe(undefined);
  await expect.poll(() => proxy.logged(/^request$/)).toMatchObject([{ level: 'debug' }, { level: 'debug' }]);
});

test('everything outside /queue/ is refused without asking the controller', async () => {
  const { controller, url } = await startQueue();
  const targets =
    '/ /api/v1/vm /api/v1/status /pkg/AnkaAgent.pkg /tap/v1/hand /queue /queues/x /QUEUE/x /queue/../api/v1/vm /queue/%2e%2e/api/v1/vm /queue/..;/admin/ /queue%2fx';
  for (const target of targets.split(' ')) {
    expect((await raw(url, `GET ${target} HTTP/1.1`)).status, target).toBe(403);
  }
  expect(forwardedTo(controller)).toEqual([]);
});

test.each([
  ['status', ['GET /api/v1/status']],
  ['agent-updates', ['GET /pkg/AnkaAgent.pkg', 'HEAD /pkg/AnkaAgentArm.pkg']],
])('the extra %s opens only %j', async (ANKA_PROXY_QUEUE_EXTRAS, opened) => {
  const { controller, url } = await startQueue({ ANKA_PROXY_QUEUE_EXTRAS });
  const closed = [
    'POST /api/v1/status',
    'GET /api/v1/status/../vm',
    'GET /api/v1/statusx',
    'PUT /pkg/AnkaAgent.pkg',
    'GET /pkg/../admin/',
  ];
  for (const line of ['GET /api/v1/status', 'GET /pkg/AnkaAgent.pkg', 'HEAD /pkg/AnkaAgentArm.pkg', ...closed]) {
    expect((await raw(url, `${line} HTTP/1.1`)).status, line).toEqual(opened.includes(line) ? 200 : 403);
  }
  expect(forwardedTo(controller).map(({ method, url }) => `${method} ${url}`)).toEqual(opened);
});

test('200 long polls hold while a pull and a heartbeat pass, each service on its own key', async () => {
  const controller = await startController();
  const key = newKey();
  controller.auth.keys.clear();
  controller.auth.addKey('agent', key);
  const settings = {
    ANKA_PROXY_CONTROLLER_URL: controller.url,
    ANKA_PROXY_CONTROLLER_KEY_ID: 'agent',
    ANKA_PROXY_CONTROLLER_KEY_STRING: pem(key),
  };
  const { registry, proxy, url } = await startPair(settings);
  const polls = [];
  // In batches, as macOS lets only 128 connections wait to be accepted.
  while (polls.length < 200) {
    polls.push(...Array.from({ length: 50 }, () => send(proxy.queue + POLL)));
    await until(() => controller.polls.size === polls.length);
  }

  expect(await statusOf(url + (await seedLayer(registry, 1e6)).path)).toBe(200);
  expect(await statusOf(proxy.queue + REPORT, { method: 'POST', body: '{}' })).toBe(200);
  expect(controller.polls.size).toBe(200);
  const tasks = polls.map(() => controller.enqueue().id);
  expect((await Promise.all(polls)).map(({ json }) => json.body.id).sort()).toEqual(tasks.sort());
});

test('an agent that hangs up cancels its poll', async () => {
  const { controller, url } = await startQueue();
  controller.pollMs = 600_000;
  const { socket } = await connectRaw(url);
  socket.write(`GET ${POLL} HTTP/1.1\r\nHost: localhost\r\n\r\n`);
  await until(() => controller.polls.size === 1);
  socket.end();
  await expect.poll(() => controller.polls.size).toBe(0);
});

test.each([
  ['breaks', reset],
  ['meets a gateway error', answer(502)],
])('a poll that %s is not repeated, not even on another controller', async (_, fault) => {
  const [first, second] = [await startController(), await startController()];
  const proxy = await startProxy({ ANKA_PROXY_CONTROLLER_URL: `${first.url},${second.url}` });
  await until(() => proxy.upstream(0).state === 'ready' && proxy.upstream(1).state === 'ready');
  first.inject(/queue/, fault);
  expect(await statusOf(proxy.queue + POLL)).toBe(502);
  expect(forwardedTo(first).length).toBe(1);
  expect(forwardedTo(second).length).toBe(0);
});
