import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { reset } from '../../../scripts/lib/faults.ts';
import { VERSION } from '../../../src/shared/version.ts';
import { push, raw, send, statusOf } from '../../support/http.js';
import { NO_GRACE, startPair, startRegistry, until } from '../../support/world.js';

test('/health describes each upstream', async () => {
  const { registry, proxy } = await startPair();
  const anyNumber = expect.any(Number);
  expect((await send(`${proxy.ops}/health`)).json).toMatchObject({
    version: VERSION,
    uptimeSeconds: anyNumber,
    activeTransfers: 0,
    upstreams: [
      {
        url: registry.url,
        state: 'ready',
        sessionAgeSeconds: anyNumber,
        nextRenewalSeconds: anyNumber,
        lastError: null,
      },
    ],
  });
  expect(await statusOf(`${proxy.ops}/registry/vm`)).toBe(404);
  expect(await statusOf(`${proxy.ops}/health`, { method: 'POST' })).toBe(403);
});

test('/health says when the service is draining', async () => {
  const { proxy } = await startPair();
  const health = async () => (await send(`${proxy.ops}/health`)).json;
  expect(await health()).toMatchObject({ draining: false, ready: true });
  await proxy.sidecar.drain();
  expect(await health()).toMatchObject({ draining: true, ready: false });
});

test('a server that a reload has removed during its outage hides no later warning', async () => {
  const { registry, proxy, url } = await startPair(NO_GRACE);
  await registry.stop();
  expect(await statusOf(`${url}/registry/vm`)).toBe(502);
  const next = await startRegistry();
  await proxy.reload({ ANKA_PROXY_REGISTRY_URL: next.url });
  await until(() => proxy.sidecar.health().ready);
  next.inject(/^PUT/, reset);
  const { json } = await send(`${url}/registry/vm`, { method: 'PUT', body: 'hello' });
  const line = await until(() => proxy.lines.find(({ method }) => method === 'PUT'));
  expect(proxy.lines).toContainEqual(expect.objectContaining({ id: line.id, msg: line.reason }));
  expect(json.message).toContain(line.reason);
});

test('a request is one line, without the secrets in its query', async () => {
  const { registry, proxy, url } = await startPair();
  registry.auth.forgetSessions();
  const { bytes } = await send(`${url}/registry/sandbox/layers/x?signature=mine`, { method: 'PUT', body: 'hello' });
  await expect
    .poll(() => proxy.logged(/^request$/))
    .toMatchObject([
      {
        id: expect.any(Number),
        method: 'PUT',
        path: '/registry/sandbox/layers/x',
        status: 200,
        bytesIn: 5,
        bytesOut: bytes.length,
        durationMs: expect.any(Number),
        replays: 1,
      },
    ]);
});

test('/metrics counts what happened, and clients cannot add series', async () => {
  const { registry, proxy, url } = await startPair();
  const scrape = async () =>
    (await until(() => proxy.sidecar.health().activeTransfers === 0)) &&
    (await send(`${proxy.ops}/metrics`)).text.split('\n');
  registry.auth.forgetSessions();
  await push(url, 1000);
  await raw(url, 'GET /v1/apikey HTTP/1.1');
  await raw(url, 'PURGE /a HTTP/1.1');
  const lines = await scrape();
  expect(lines).toEqual(
    expect.arrayContaining([
      'anka_proxy_requests_total{listener="registry",method="PUT",status="200",outcome="ok"} 1',
      'anka_proxy_request_duration_seconds_count{listener="registry"} 2',
      'anka_proxy_bytes_total{listener="registry",direction="in"} 1000',
      'anka_proxy_active_transfers{listener="registry"} 0',
      'anka_proxy_handshakes_total{service="registry",outcome="ok"} 2',
      'anka_proxy_replays_total{listener="registry"} 1',
      'anka_proxy_refusals_total{listener="registry",reason="refused"} 1',
      'anka_proxy_ready 1',
      expect.stringMatching(/^anka_proxy_session_age_seconds{.*} [\d.]+$/),
    ]),
  );
  for (const method of ['LOCK', 'MOVE', 'COPY']) await raw(url, `${method} /${method} HTTP/1.1`);
  expect(await scrape()).toHaveLength(lines.length);

  const alerted = new Set(readFileSync('docs/alerts.yml', 'utf8').match(/anka_proxy_\w+/g));
  expect([...alerted].filter((name) => !lines.some((line) => line.startsWith(`# TYPE ${name} `)))).toEqual([]);
});
