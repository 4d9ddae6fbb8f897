// The log, `status` and `doctor` explain a slow or a failed pull.
import { once } from 'node:events';
import http2 from 'node:http2';
import { expect, onTestFinished, test } from 'vitest';
import { issueCertificate } from '../../../scripts/lib/certificates.ts';
import { answer, stallAfter } from '../../../scripts/lib/faults.ts';
import * as doctor from '../../../src/admin/commands/doctor.ts';
import * as status from '../../../src/admin/commands/status.ts';
import { MiB } from '../../../src/shared/limits.ts';
import { prettifier } from '../../../src/shared/terminal/pretty-log.ts';
import { gate, open, push, seedLayer, send, sha256 } from '../../support/http.js';
import { runHere } from '../../support/in-process.js';
import { flat } from '../../support/service.js';
import { forwardedTo, KEY_ENV, plateau, startPair, startProxy, tempFile, until } from '../../support/world.js';

const JSON_TYPE = { 'Content-Type': 'application/json' };
const lineOf = async (proxy) =>
  (await until(() => proxy.logged(/^request$/).length > 0)) && proxy.logged(/^request$/)[0];

const settingsOf = (registry, proxy) => ({
  ...KEY_ENV,
  ANKA_PROXY_REGISTRY_URL: registry.url,
  ANKA_PROXY_OPS_LISTEN: new URL(proxy.ops).port,
});

/** Resolves with how long the running transfer has then been held. */
async function hold({ sidecar }) {
  const startedAt = performance.now();
  await until(() => performance.now() - startedAt > 300 && sidecar.health().transfers.length > 0);
  return performance.now() - startedAt;
}

test.each(['GET', 'PUT'])('a %s at a slow server has waited for the server', async (method) => {
  const { registry, proxy, url } = await startPair();
  const { fault, held, release } = gate();
  const { path } = await seedLayer(registry, 2 * MiB);
  registry.inject(/layers/, fault);
  const reply = method === 'GET' ? send(`${url}${path}?id=a-template&tag=v1&token=mine`) : push(url, 1000);
  await until(() => held.length === 1);
  const heldMs = await hold(proxy);
  release();
  await reply;
  const line = await lineOf(proxy);
  expect(Math.min(line.upstreamWaitMs, line.firstByteMs)).toBeGreaterThan(0.9 * heldMs);
  expect(line.upstreamWaitMs + line.clientWaitMs + line.outageMs).toBeCloseTo(line.durationMs, -1);
  expect(line.query).toEqual(method === 'GET' ? { id: 'a-template', tag: 'v1' } : undefined);
});

test('a pull that its client does not read has waited for the client', async () => {
  const { registry, proxy, url } = await startPair();
  const reply = await open(url + (await seedLayer(registry, 32 * MiB)).path);
  await plateau(() => proxy.sidecar.health().transfers[0].bytes);
  const heldMs = await hold(proxy);
  await sha256(reply);
  const line = await lineOf(proxy);
  expect(line.clientWaitMs).toBeGreaterThan(0.9 * heldMs);
  expect(prettifier(false)(JSON.stringify(line))).toMatch(
    /down 32 MiB.*iB\/s, first byte after.*waited .*for the client/s,
  );
});

test('a pull across a restart has waited for the outage, and `status` shows the next try', async () => {
  const { registry, proxy, url } = await startPair();
  const { path } = await seedLayer(registry, 2 * MiB);
  registry.inject(
    /layers/,
    stallAfter(MiB, () => registry.stop()),
    1,
  );
  const pulled = send(url + path);
  await until(() => proxy.sidecar.health().transfers[0]?.waitingFor && proxy.upstream().state === 'unreachable');
  const heldMs = await hold(proxy);
  expect(proxy.upstream().nextTrySeconds).toBeLessThanOrEqual(4);
  await registry.start();
  await pulled;
  expect((await lineOf(proxy)).outageMs).toBeGreaterThan(0.8 * heldMs);
  await expect
    .poll(() => proxy.lines.filter(({ level }) => level === 'warn').map(({ msg }) => msg))
    .toEqual([expect.stringContaining('an outage has begun'), expect.stringContaining('after an outage of')]);
});

test('a registry that fails every pull shows in the log, `status` and `doctor`', async () => {
  const { registry, proxy } = await startPair();
  registry.inject(/layers/, answer(500, '{"status":"FAIL","message":"input/output error"}', JSON_TYPE));
  for (const _ of [1, 2]) await send(`${proxy.registry}/layers/x`);
  expect(await lineOf(proxy)).toMatchObject({ level: 'warn', status: 500, serverMessage: 'input/output error' });
  for (const command of [status, doctor])
    expect(flat((await runHere(command, {}, settingsOf(registry, proxy))).stdout)).toMatch(
      /2 requests failed.*answered 500: input\/output error/,
    );
});

test("a server's message is bounded, and holds no secret that it repeats", async () => {
  const { registry, proxy, url } = await startPair();
  registry.inject(/odd/, ({ headers: { authorization }, url }, response) => {
    const message = `\u001b[2J ${url} ${authorization} ${Buffer.from(authorization.slice(7), 'base64')} ${'x'.repeat(900)}`;
    response.writeHead(400, JSON_TYPE).end(JSON.stringify({ status: 'FAIL', message }));
  });
  await send(`${url}/odd?signature=hunter2`);
  const { serverMessage } = await lineOf(proxy);
  const [token] = registry.auth.sessions.keys();
  const secrets = ['hunter2', token.slice(0, 12), forwardedTo(registry)[0].headers.authorization.slice(7, 27)];
  expect(serverMessage.length).toBe(200);
  expect(secrets.filter((secret) => serverMessage.includes(secret))).toEqual([]);
});

test('certificates that expire soon get a warning and a metric', async () => {
  const server = issueCertificate(['127.0.0.1'], undefined, 2);
  const client = issueCertificate(['node'], undefined, 3);
  const files = { ANKA_PROXY_CA_FILE: tempFile(server.cert), ANKA_PROXY_CERT_FILE: tempFile(client.cert + client.key) };
  const { registry, proxy } = await startPair(files, { auth: { tls: server } });
  await expect.poll(() => proxy.logged(/certificate expires in/)).toHaveLength(2);
  expect(
    (await proxy.sidecar.metrics()).text.match(/^anka_proxy_certificate_expiry_timestamp_seconds\{certificate="\w+/gm),
  ).toHaveLength(2);
  const env = { ...settingsOf(registry, proxy), ...files };
  for (const command of [status, doctor])
    expect(flat((await runHere(command, {}, env)).stdout)).toMatch(
      /client certificate expires in 3d.*server's certificate expires in/,
    );
});

test.each([false, true])('a server that speaks only HTTP/2 is named as that (TLS: %s)', async (isSecure) => {
  const server = (isSecure ? http2.createSecureServer(issueCertificate(['127.0.0.1'])) : http2.createServer()).listen(
    0,
    '127.0.0.1',
  );
  onTestFinished(() => void server.close());
  await once(server, 'listening');
  const ANKA_PROXY_REGISTRY_URL = `http${isSecure ? 's' : ''}://127.0.0.1:${server.address().port}`;
  const proxy = await startProxy(
    { ANKA_PROXY_REGISTRY_URL, ANKA_PROXY_SKIP_TLS_VERIFICATION: 'true' },
    { ready: false },
  );
  await expect.poll(() => proxy.upstream().lastError, { timeout: 3000 }).toMatch(/speaks only HTTP\/2/);
});
