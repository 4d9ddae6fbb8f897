import { describe, expect, test } from 'vitest';
import { issueCertificate } from '../../../scripts/lib/certificates.ts';
import { MiB } from '../../../src/shared/limits.ts';
import { listenRaw, push, send, statusOf } from '../../support/http.js';
import { forwardedTo, NO_GRACE, startPair, startProxy, startRegistry, tempFile } from '../../support/world.js';

const ca = issueCertificate(['ca.example']);
const server = issueCertificate(['localhost', '127.0.0.1'], ca);
const client = issueCertificate(['node-1'], ca);
const MUTUAL = { ...server, ca: ca.cert, requestCert: true };
const NO_KEY = { ANKA_API_KEY_ID: '', ANKA_API_KEY_STRING: '' };
const trust = () => ({ ANKA_PROXY_CA_FILE: tempFile(ca.cert) });

test('a private CA is trusted for TAP and traffic, with the name as SNI', async () => {
  const registry = await startRegistry({ tls: server });
  const names = new Set();
  registry.inject(/./, ({ socket }) => names.add(socket.servername) && 'continue');
  const ANKA_PROXY_CA_FILE = tempFile(Buffer.from(`\uFEFF${ca.cert}`, 'utf16le'));
  const proxy = await startProxy({
    ANKA_PROXY_REGISTRY_URL: registry.url.replace('127.0.0.1', 'localhost'),
    ANKA_PROXY_CA_FILE,
  });
  expect((await push(proxy.registry, 4 * MiB)).status).toBe(200);
  expect(names).toEqual(new Set(['localhost']));
});

test.each([
  ['an unknown CA', server, () => ({}), /not trusted.*ANKA_PROXY_CA_FILE/],
  ['another name', issueCertificate(['other.example'], ca), trust, /another name/],
  ['an expired certificate', issueCertificate(['127.0.0.1'], ca, -1), trust, /out of date/],
  ['a demand for a client certificate', MUTUAL, trust, /ANKA_PROXY_CERT_FILE/],
])('%s says what to set, and nothing is sent', async (_, tls, settings, remedy) => {
  const { registry, url } = await startPair({ ...settings(), ...NO_GRACE }, { auth: { tls }, ready: false });
  expect(await send(`${url}/registry/vm`)).toMatchObject({ status: 502, text: expect.stringMatching(remedy) });
  expect(registry.requests).toEqual([]);
});

test('verification can be switched off, loudly', async () => {
  const { proxy, url } = await startPair({ ANKA_PROXY_SKIP_TLS_VERIFICATION: 'true' }, { auth: { tls: server } });
  expect(await statusOf(`${url}/registry/vm`)).toBe(200);
  expect(proxy.logged(/SKIP_TLS_VERIFICATION/)).toMatchObject([{ level: 'warn' }]);
});

test('a TLS handshake that hangs has its own timeout', async () => {
  const ANKA_PROXY_REGISTRY_URL = `https://127.0.0.1:${await listenRaw()}`;
  const proxy = await startProxy({ ANKA_PROXY_REGISTRY_URL }, { ready: false, limits: { tlsMs: 100 } });
  await expect.poll(() => proxy.upstream().lastError).toMatch(/did not finish the TLS handshake within 0.1s/);
});

describe('a client certificate', () => {
  const pemPair = () => ({
    ANKA_PROXY_CERT_FILE: tempFile(client.cert),
    ANKA_PROXY_CERT_KEY_FILE: tempFile(client.key),
  });

  test.each([
    ['PEM', pemPair],
    ['one PEM file', () => ({ ANKA_PROXY_CERT_FILE: tempFile(client.cert + client.key) })],
  ])('as %s authenticates alone', async (_, identity) => {
    const { registry, url } = await startPair({ ...NO_KEY, ...trust(), ...identity() }, { auth: { tls: MUTUAL } });
    expect(await statusOf(`${url}/registry/vm`)).toBe(200);
    expect(forwardedTo(registry)[0].headers.authorization).toBeUndefined();
  });

  test('works together with a UAK', async () => {
    const { registry, url } = await startPair({ ...trust(), ...pemPair() }, { auth: { tls: MUTUAL } });
    expect(await statusOf(`${url}/registry/vm`)).toBe(200);
    expect(forwardedTo(registry)[0].headers.authorization).toMatch(/^Bearer /);
  });

  test.each([
    [() => ({ ANKA_PROXY_KEYSTORE_FILE: tempFile(client.cert) }), /not a readable PKCS#12/],
    [() => ({ ...pemPair(), ANKA_PROXY_CERT_KEY_FILE: tempFile(server.key) }), /matching pair/],
    [() => ({ ANKA_PROXY_CERT_FILE: tempFile(client.cert) }), /ANKA_PROXY_CERT_KEY_FILE/],
    [() => ({ ANKA_PROXY_CA_FILE: tempFile('hello') }), /no readable certificate/],
  ])('that cannot be used is a settings error (%#)', async (settings, message) => {
    await expect(startPair(settings())).rejects.toThrow(message);
  });
});
