// Nothing may depend on how Node, TLS or the network cut a stream into chunks.
import { describe, expect, test } from 'vitest';
import { issueCertificate } from '../../../scripts/lib/certificates.ts';
import { noise, send } from '../../support/http.js';
import { startController, startProxy, startRegistry, tempFile, until } from '../../support/world.js';

const tls = issueCertificate(['127.0.0.1']);

/** Node sends the writes of one turn together. `response.cork()` is avoided, as it loses a part on 22.24 and 24.18. */
function together(status, headers, parts) {
  return (_, response) => {
    response.writeHead(status, headers);
    for (const part of parts) response.write(part);
    response.end();
  };
}

async function setUp(listener, isSecure) {
  const server =
    listener === 'queue' ? await startController() : await startRegistry({ tls: isSecure ? tls : undefined });
  const setting = listener === 'queue' ? 'ANKA_PROXY_CONTROLLER_URL' : 'ANKA_PROXY_REGISTRY_URL';
  const proxy = await startProxy({ [setting]: server.url, ANKA_PROXY_CA_FILE: tempFile(tls.cert) });
  return { server, proxy, url: `${proxy[listener]}/queue/odd` };
}

describe.each([
  ['registry', false],
  ['registry', true],
  ['queue', false],
])('on the %s listener, with TLS %s', (listener, isSecure) => {
  test('a small reply arrives whole, however it is cut', async () => {
    const { server, url } = await setUp(listener, isSecure);
    for (const sizes of [[2003, 8], [20_000], [1, 1, 1], [16_384, 16_384, 1], [65_536], [8, 70_000]]) {
      const parts = sizes.map((size, index) => Buffer.concat([...noise(`part ${index}`, size)]));
      const body = Buffer.concat(parts);
      for (const status of [200, 404]) {
        for (const headers of [{}, { 'Content-Length': body.length }]) {
          server.inject(/odd/, together(status, headers, parts), 1);
          const { bytes } = await send(url, { signal: AbortSignal.timeout(10_000) });
          expect(bytes.equals(body), JSON.stringify({ sizes, status, headers })).toBe(true);
        }
      }
    }
  });
});

test("a server's error is logged whole when it comes in two parts", async () => {
  const { server, proxy, url } = await setUp('registry', false);
  server.inject(/odd/, async (_, response) => {
    response.writeHead(409, { 'Content-Type': 'application/json' }).write('{"status":"FAIL","message":"the tag ');
    await until(() => proxy.sidecar.health().transfers[0]?.bytes > 0);
    response.end('exists already"}');
  });
  await send(url);
  await expect.poll(() => proxy.logged(/^request$/)[0]?.serverMessage).toBe('the tag exists already');
});
