// What needs no network of its own. The comparison with curl is in isolated/networks.test.js.

import dns from 'node:dns/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test, vi } from 'vitest';
import { issueCertificate } from '../../../scripts/lib/certificates.ts';
import { answer } from '../../../scripts/lib/faults.ts';
import { findProxyMismatches } from '../../../src/admin/doctor/system-proxy.ts';
import { conventionalProxyFor } from '../../../src/shared/net/egress.ts';
import { loadSettings } from '../../../src/shared/settings/settings.ts';
import { listenRaw, raw, send, statusOf } from '../../support/http.js';
import {
  forwardedTo,
  KEY_ENV,
  NO_GRACE,
  replaceBuiltin,
  startController,
  startPair,
  startProxy,
  startRegistry,
  tempFile,
  until,
} from '../../support/world.js';

const root = issueCertificate(['root']);
const issuing = issueCertificate(['issuing'], root, 1, true);
const leaf = issueCertificate(['127.0.0.1'], issuing);

describe('egress', () => {
  test.each([
    ['socks5h://proxy:1080', /SOCKS/],
    ['http://wpad.example.com/proxy.pac', /PAC/],
    ['ftp://me:hunter2@proxy', /^(?!.*hunter2).*such as http/],
  ])('%s is refused by name', async (ANKA_PROXY_EGRESS_PROXY, cause) => {
    const env = { ...KEY_ENV, ANKA_PROXY_REGISTRY_URL: 'http://127.0.0.1:1', ANKA_PROXY_EGRESS_PROXY };
    await expect(loadSettings({ env })).rejects.toThrow(cause);
  });

  test("curl's variables are not used while the direct route works, nor ever with `none`", async () => {
    let connections = 0;
    const http_proxy = `127.0.0.1:${await listenRaw((socket) => socket.destroy(void connections++))}`;
    const { url } = await startPair({ http_proxy });
    const never = await startProxy(
      { ANKA_PROXY_REGISTRY_URL: 'http://127.0.0.1:1', http_proxy, ANKA_PROXY_EGRESS_PROXY: 'none' },
      { ready: false },
    );
    await until(() => never.upstream().lastError);
    expect(await statusOf(`${url}/registry/vm`)).toBe(200);
    expect(connections).toBe(0);
  });

  test.each([
    ['*', 'a.example.com', true],
    ['other .example.com', 'a.EXAMPLE.com', true],
    ['example.com', 'example.com.', true],
    ['example.com', 'notexample.com', false],
    ['10.0.0.0/8', '10.1.2.3', true],
    ['10.0.0.0/8,::1', '11.1.2.3', false],
    ['::1', '[::1]', true],
  ])('NO_PROXY=%s covers %s: %s', (exceptions, host, isCovered) => {
    const conventional = { https: { setting: 'HTTPS_PROXY', value: 'proxy' }, exceptions };
    expect(conventionalProxyFor(new URL(`https://${host}`), { conventional }) === undefined).toBe(isCovered);
  });

  const WEB = '  HTTPEnable : 1\n  HTTPPort : 3128\n  HTTPProxy : proxy.example.com\n';
  const except = (entry) => `  ExceptionsList : <array> {\n    0 : *.local\n    1 : ${entry}\n  }\n`;
  test.each([
    ['  HTTPEnable : 0\n', {}, []],
    [
      WEB + except('169.254/16'),
      {},
      [/EGRESS_PROXY=http:\/\/proxy.example.com:3128/, /would send requests for 127.0.0.1/],
    ],
    [WEB + except('127/8'), { ANKA_PROXY_EGRESS_PROXY: 'none' }, []],
    [WEB + except('127.0.0.1'), { HTTPS_PROXY: 'proxy' }, []],
    ['  ProxyAutoConfigEnable : 1\n', {}, [/PAC.*DIRECT for 127.0.0.1/]],
  ])("doctor judges the Mac's proxy settings (%#)", (fields, values, warnings) => {
    const mismatches = findProxyMismatches(`<dictionary> {\n${fields}}\n`, { values });
    expect(mismatches.map(({ message }) => message)).toEqual(warnings.map((warning) => expect.stringMatching(warning)));
  });
});

describe('a name', () => {
  const LOOPBACK = { address: '127.0.0.1', family: 4 };

  /** Each POST takes a new connection, and so a look-up. */
  async function behindName(lookup, tls) {
    replaceBuiltin(dns, 'lookup', lookup);
    const registry = await startRegistry({ tls });
    registry.inject(/odd/, answer(204));
    const settings = {
      ANKA_PROXY_REGISTRY_URL: registry.url.replace('127.0.0.1', 'anka.test'),
      ...(tls && { ANKA_PROXY_CA_FILE: tempFile(tls.cert) }),
      ...NO_GRACE,
    };
    const proxy = await startProxy(settings, { limits: { writeReuseMs: 0, slowDnsMs: 50 } });
    return { registry, proxy, post: () => send(`${proxy.registry}/odd`, { method: 'POST' }) };
  }

  const failWith = (code) => Promise.reject(Object.assign(new Error(code), { code }));

  test.each([
    ['has no such name', () => failWith('ENOTFOUND')],
    ['fails at once', () => failWith('EAI_AGAIN')],
    ['fails slowly', () => sleep(100).then(() => failWith('EAI_AGAIN'))],
    ['never answers', () => new Promise(() => {})],
  ])('keeps its known addresses when DNS %s', async (_, broken) => {
    let lookup = async () => [LOOPBACK];
    const { proxy, post } = await behindName(() => lookup());
    lookup = vi.fn(broken);
    expect((await post()).status).toBe(204);
    expect(lookup).toHaveBeenCalled();
    expect(proxy.logged(/outage/)).toEqual([]);
  });

  test.each([
    ['plainly', undefined],
    ['by TLS', issueCertificate(['anka.test'])],
  ])('is reached %s at its second address, and a refusal at both is named', async (_, tls) => {
    const { registry, post } = await behindName(async () => [{ address: '::1', family: 6 }, LOOPBACK], tls);
    expect((await post()).status).toBe(204);
    await registry.stop();
    expect((await post()).json.message).toMatch(/refused the connection/);
  });
});

describe('trust', () => {
  test('takes a CA from NODE_EXTRA_CA_CERTS', async () => {
    const { url } = await startPair({ NODE_EXTRA_CA_CERTS: tempFile(issuing.cert) }, { auth: { tls: leaf } });
    expect(await statusOf(`${url}/registry/vm`)).toBe(200);
  });

  test('a missing intermediate is named, and the CA file is not asked for again', async () => {
    const { url } = await startPair(
      { ANKA_PROXY_CA_FILE: tempFile(root.cert), ...NO_GRACE },
      { auth: { tls: leaf }, ready: false },
    );
    const { message } = (await send(`${url}/registry/vm`)).json;
    expect(message).toMatch(/signed by "issuing".*intermediate.*whole chain/);
    expect(message).not.toContain('set ANKA_PROXY_CA_FILE');
  });

  test('TLS sessions are resumed', async () => {
    const { registry, url } = await startPair(
      { ANKA_PROXY_CA_FILE: tempFile(issuing.cert) },
      { auth: { tls: leaf }, limits: { writeReuseMs: 0 } },
    );
    registry.inject(/odd/, ({ socket }, response) => response.end(String(socket.isSessionReused())));
    expect((await send(`${url}/odd`, { method: 'POST' })).text).toBe('true');
  });
});

test.each([
  [answer(429), /throttl/i],
  [answer(500, '{"status":"FAIL","message":"no database"}'), /an error of its own.*500/],
  [answer(308, '', { Location: 'https://anka.example.com:8443/tap/v1/hand' }), /https:\/\/anka.example.com:8443/],
])('a failed hand says what it is, and does not blame the key (%#)', async (fault, cause) => {
  const registry = await startRegistry();
  registry.inject(/hand/, fault);
  const proxy = await startProxy({ ANKA_PROXY_REGISTRY_URL: registry.url }, { ready: false });
  const error = await until(() => proxy.upstream().lastError);
  expect(error).toMatch(cause);
  expect(/enroll|rotate|new key/.test(error)).toBe(false);
});

describe("the vendor's tools", () => {
  test('may end their URL in a slash, and send an empty Authorization', async () => {
    const { registry, url } = await startPair();
    expect((await raw(url, 'GET //registry/v2/vm HTTP/1.1', ['Host: localhost', 'Authorization:'])).status).toBe(200);
    expect(forwardedTo(registry).map(({ url }) => url)).toEqual(['/registry/v2/vm']);
  });

  test('stay with the proxy when an HTTPS registry redirects to itself as http://', async () => {
    const { registry, url } = await startPair({ ANKA_PROXY_CA_FILE: tempFile(issuing.cert) }, { auth: { tls: leaf } });
    registry.inject(/odd/, answer(302, '', { Location: `${registry.url.replace('https', 'http')}/registry/vm` }));
    expect((await send(`${url}/odd`)).headers.location).toBe(`${url}/registry/vm`);
  });

  test('can join groups with that extra, and each refused route is logged once', async () => {
    const controller = await startController();
    const proxy = await startProxy({ ANKA_PROXY_CONTROLLER_URL: controller.url, ANKA_PROXY_QUEUE_EXTRAS: 'groups' });
    const ask = (line) => statusOf(proxy.queue + line.split(' ')[1], { method: line.split(' ')[0] });
    for (const line of ['POST /api/v1/group', 'GET /api/v1/node', 'GET /api/v1/node', 'DELETE /api/v1/node/group'])
      expect(await ask(line)).toBe(403);
    expect(forwardedTo(controller)).toEqual([]);
    expect(proxy.logged(/^refused/).map(({ path }) => path)).toEqual([
      '/api/v1/group',
      '/api/v1/node',
      '/api/v1/node/group',
    ]);
    expect(await ask('GET /api/v1/group')).toBe(200);
    expect(await ask('POST /api/v1/node/group')).toBe(200);
  });
});
