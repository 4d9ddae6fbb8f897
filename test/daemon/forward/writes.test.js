// No server acts on a write twice, and a write goes only where it belongs.
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { answer, reset } from '../../../scripts/lib/faults.ts';
import * as doctorCommand from '../../../src/admin/commands/doctor.ts';
import { MiB } from '../../../src/shared/limits.ts';
import { fixedPorts } from '../../support/command.js';
import { gate, push, send, statusOf } from '../../support/http.js';
import { runHere } from '../../support/in-process.js';
import { forwardedTo, KEY_ENV, startPair, startProxy, startRegistry, startTwo, until } from '../../support/world.js';

const JSON_503 = answer(503, '{"status":"FAIL"}', { 'Content-Type': 'application/json' });

describe('never twice', () => {
  test('under any run of faults at two servers, no write is acted on twice', async () => {
    const { first, second, url } = await startTwo({
      ANKA_PROXY_OUTAGE_GRACE: '300ms',
      ANKA_PROXY_OUTAGE_WAIT: '300ms',
    });
    const replies = {
      reset,
      200: answer(200),
      401: answer(401),
      429: answer(429, '', { 'Retry-After': '0' }),
      500: answer(500),
      502: answer(502),
      503: JSON_503,
    };
    let [script, seen] = [[], []];
    for (const registry of [first, second])
      registry.inject(/odd/, (request, response) => {
        seen.push(script.shift() ?? '200');
        if (seen.at(-1) === 'session lost') registry.auth.forgetSessions();
        (replies[seen.at(-1)] ?? replies[401])(request, response);
      });
    const faults = fc.array(fc.constantFrom(...Object.keys(replies), '401', 'session lost'), { maxLength: 4 });
    const holds = fc.asyncProperty(
      faults,
      fc.constantFrom('POST', 'PUT', 'DELETE'),
      fc.nat(2000),
      async (run, method, size) => {
        [script, seen] = [[...run], []];
        await send(`${url}/odd`, { method, body: Buffer.alloc(size) });
        expect(seen.slice(0, -1).filter((reply) => reply !== '401' && reply !== 'session lost')).toEqual([]);
      },
    );
    await fc.assert(holds, { seed: 9, numRuns: Number(process.env.RUNS ?? 25) });
  });

  test('a body that is no longer whole is not replayed', async () => {
    const { registry, url } = await startPair();
    registry.inject(/^PUT/, (request, response) => request.resume().on('end', () => response.writeHead(401).end()), 1);
    expect((await push(url, 2 * MiB)).status).toBe(401);
    expect(forwardedTo(registry).length).toBe(1);
  });

  test('a write is not put on a connection that has been idle, which a gateway may be closing', async () => {
    const { registry, url } = await startPair({}, { limits: { writeReuseMs: 0 } });
    await statusOf(`${url}/registry/vm`);
    const used = new Set(registry.requests.map(({ socket }) => socket));
    registry.inject(/./, ({ socket }) => (used.has(socket) ? socket.destroy() : 'continue'));
    expect((await push(url, 100)).status).toBe(200);
  });
});

describe('writes', () => {
  test('go only to ANKA_PROXY_PUSH_URL, even while that is down', async () => {
    const [replica, primary] = [await startRegistry(), await startRegistry()];
    const urls = { ANKA_PROXY_REGISTRY_URL: `${replica.url},${primary.url}`, ANKA_PROXY_PUSH_URL: `${primary.url}/` };
    const proxy = await startProxy({ ...urls, ANKA_PROXY_OUTAGE_GRACE: '0' });
    expect(await statusOf(`${proxy.registry}/registry/vm`)).toBe(200);
    expect((await push(proxy.registry, 100)).status).toBe(200);
    await primary.stop();
    expect((await push(proxy.registry, 200)).status).toBe(502);
    expect(await statusOf(`${proxy.registry}/registry/vm`, { method: 'DELETE' })).toBe(502);
    expect(forwardedTo(replica).filter(({ method }) => method !== 'GET')).toEqual([]);
    expect(proxy.logged(/PUSH_URL/)).toEqual([]);
  });

  test('get a warning, at start and in doctor, where no registry is named for them', async () => {
    const { first, second, proxy } = await startTwo({ ANKA_PROXY_PUSH_URL: undefined });
    expect(proxy.logged(/ANKA_PROXY_PUSH_URL/)).toHaveLength(1);
    const env = { ...KEY_ENV, ...(await fixedPorts()).env, ANKA_PROXY_REGISTRY_URL: `${first.url},${second.url}` };
    expect((await runHere(doctorCommand, {}, env)).stdout).toContain('ANKA_PROXY_PUSH_URL');
  });

  test('follow a push that has begun elsewhere while they waited for a session', async () => {
    const registries = [await startRegistry(), await startRegistry()];
    const handshakes = [gate(), gate()];
    for (const [index, registry] of registries.entries()) registry.inject(/hand/, handshakes[index].fault);
    const urls = registries.map(({ url }) => url).join();
    const proxy = await startProxy({ ANKA_PROXY_REGISTRY_URL: urls, ANKA_PROXY_PUSH_URL: urls }, { ready: false });
    const waiting = push(proxy.registry, 100);
    await until(() => proxy.sidecar.health().activeTransfers === 1);
    handshakes[1].release();
    await until(() => proxy.upstream(1).state === 'ready');
    expect((await push(proxy.registry, 200)).status).toBe(200);
    handshakes[0].release();
    expect((await waiting).status).toBe(200);
    expect(registries.map(({ layers }) => layers.byName.size)).toEqual([0, 2]);
  });

  test('stay with a push that is running, however long it runs', async () => {
    const { first, second, url, bothReady, skipAhead } = await startTwo();
    await first.stop();
    const { fault, held, release } = gate();
    second.inject(/^PUT/, fault, 1);
    const running = push(url, 100);
    await until(() => held.length === 1);
    await first.start();
    skipAhead(130_000);
    await bothReady();
    expect((await push(url, 200)).status).toBe(200);
    expect(forwardedTo(first)).toEqual([]);
    release();
    await running;
  });
});
