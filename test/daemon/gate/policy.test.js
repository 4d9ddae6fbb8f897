import { posix } from 'node:path';
import { unescape as decode } from 'node:querystring';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { answer } from '../../../scripts/lib/faults.ts';
import { judgeQueueRoute, judgeRegistryRoute } from '../../../src/daemon/gate/policy.ts';
import { Failure } from '../../../src/shared/failure.ts';
import { push, raw, statusOf } from '../../support/http.js';
import { forwardedTo, ID, KEY, startPair } from '../../support/world.js';

test.each([
  ['pull', ['GET', 'HEAD']],
  ['push', ['GET', 'HEAD', 'POST', 'PUT']],
  ['manage', ['GET', 'HEAD', 'POST', 'PUT', 'DELETE']],
])('%s access lets through %j', async (ANKA_PROXY_REGISTRY_ACCESS, allowed) => {
  const { registry, url } = await startPair({ ANKA_PROXY_REGISTRY_ACCESS });
  registry.inject(/odd/, answer(200));
  for (const method of ['GET', 'HEAD', 'POST', 'PUT', 'DELETE']) {
    expect(await statusOf(`${url}/odd`, { method })).toBe(allowed.includes(method) ? 200 : 403);
  }
  expect(forwardedTo(registry).map(({ method }) => method)).toEqual(allowed);
});

test('management never passes the registry listener, however it is spelled', async () => {
  const { registry, url } = await startPair();
  const targets =
    `/v1/apikey /v1/apikey?id=x /v1/apikey/ /api/v1/apikey /api /admin/ /V1/ApiKey /v1/%61pikey /v1/%2561pikey
    /v1%2fapikey /v1;x/apikey /v1;a%2fb/apikey /api;x/v1 /api%3f/v1 //v1/apikey /v1//apikey //x/v1/apikey /./v1/apikey
    /registry/../v1/apikey /registry/%2e%2e/admin/ /registry/.%252e/admin/ /registry/..;/admin/ /registry/..%20/admin/
    /registry\\..\\admin/ /v1%5capikey /v1/api%00key /v1/api%E2%84%AAey /%c0%ae%c0%ae/admin /%u0061pi/ /v1/%252561pikey
    /tap/../v1/apikey /x#/../admin/`.split(/\s+/);
  for (const target of targets) {
    const { status } = await raw(url, `POST ${target} HTTP/1.1`, ['Host: localhost', 'Authorization: Basic own']);
    expect(status, target).toBe(403);
  }
  expect(forwardedTo(registry)).toEqual([]);
});

test('ordinary template and tag names pass byte for byte', async () => {
  const { registry, url } = await startPair();
  const names =
    `macOS%2014.5%20(23F79) v1..2 .hidden 15.1+xcode-16 feature%2Fbranch 100%25 100%25done caf%C3%A9 a;b a%3Fb%23c
    admin api apikey vanilla+port-forward-22 x?name=../..//%zz`.split(/\s+/);
  const targets = [...names.map((name) => `/registry/vm/${name}`), '/apiary', '/'];
  for (const target of targets) await raw(url, `GET ${target} HTTP/1.1`);
  expect(forwardedTo(registry).map(({ url }) => url)).toEqual(targets);
});

/** Independent of the product: what chains of real gateways and servers do with a target. */
function resolutions(target) {
  const steps = [
    (path) => decode(path),
    (path) => path.replaceAll('\\', '/'),
    (path) => path.replace(/;[^/]*/g, ''),
    (path) => posix.normalize(path),
    (path) => (URL.canParse(path, 'http://server') ? new URL(path, 'http://server').pathname : path),
  ];
  const paths = new Set([target]);
  // A Set's iterator also visits what is added on the way.
  for (const path of paths) {
    for (const step of steps) paths.add(step(path));
  }
  return [...paths].map((path) => path.toLowerCase());
}

const PIECES =
  '/ / / / . .. .. %2e %2E %252e %25%32%65 %2f %252f %5c \\ ; %3b %3f %23 %09 %20 % x queue api admin v1 apikey'.split(
    ' ',
  );
const paths = (...starts) =>
  fc
    .tuple(fc.constantFrom(...starts), fc.array(fc.constantFrom(...PIECES), { maxLength: 7 }))
    .map(([start, rest]) => start + rest.join(''));

test.each([
  [
    'queue target resolves outside /queue/',
    (path) => judgeQueueRoute('GET', path, []),
    paths('/queue/', '/queue', '/'),
    (path) => path.startsWith('/queue/'),
  ],
  [
    'registry target resolves to management',
    (path) => judgeRegistryRoute('GET', path),
    paths('/', '/v1', '/x/'),
    (path) => !/^\/(api\/|admin\/|v1\/apikey)/.test(path),
  ],
])('no admitted %s', (_, judge, targets, isSafe) => {
  // Short targets come up again and again, and are judged only once.
  const drawn = new Set(fc.sample(targets, { seed: Number(process.env.SEED ?? 3), numRuns: 20_000 }));
  const admitted = [...drawn].filter((target) => !(judge(target) instanceof Failure));
  expect(admitted.length).toBeGreaterThan(500);
  expect(admitted.filter((target) => !resolutions(target).every(isSafe))).toEqual([]);
});

test("the registry's 403 is passed on without a renewal, and the log names the permission", async () => {
  const { registry, proxy, url } = await startPair();
  registry.auth.groups.set('pullers', ['pull_vm', 'download_vm']);
  registry.auth.addKey(ID, KEY, ['pullers']);
  expect(await statusOf(`${url}/registry/vm`)).toBe(403);
  expect((await push(url, 10)).status).toBe(403);
  expect(proxy.logged(/probably lack/).map(({ msg }) => msg.match(/lack (\w+)/)[1])).toEqual(['list_vms', 'push_vm']);
  expect(registry.auth.hands).toBe(1);
});
