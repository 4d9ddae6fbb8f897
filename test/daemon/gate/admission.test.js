import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { expect, onTestFinished, test } from 'vitest';
import { createAdmission } from '../../../src/daemon/gate/admission.ts';
import { connectRaw, raw } from '../../support/http.js';
import { forwardedTo, startController, startPair, until } from '../../support/world.js';

test.each([
  ['a foreign Host', 'GET %s', ['Host: evil.example'], 403, /ALLOW_HOSTS/],
  ['a Host that only starts like ours', 'GET %s', ['Host: 127.0.0.1.evil.example'], 403, /ALLOW_HOSTS/],
  ['two Hosts', 'GET %s', ['Host: localhost', 'Host: evil.example'], 400, /one Host/],
  ['no Host', 'GET %s', [], 400, /one Host/],
  ['an Origin', 'GET %s', ['Host: localhost', 'Origin: null'], 403, /web pages/],
  ['a cross-site fetch', 'GET %s', ['Host: localhost', 'Sec-Fetch-Site: same-origin'], 403, /web pages/],
  ['an absolute target', 'GET http://localhost%s', ['Host: localhost'], 403, /not a path/],
  ['CONNECT', 'CONNECT localhost:1', ['Host: localhost'], 403, /CONNECT/],
  ['TRACE', 'TRACE %s', ['Host: localhost'], 403, /TRACE/],
])('%s is refused on all three listeners, and logged', async (_, line, headers, status, reason) => {
  const controller = await startController();
  const { registry, proxy } = await startPair({ ANKA_PROXY_CONTROLLER_URL: controller.url });
  for (const [url, path] of [
    [proxy.registry, '/registry/vm'],
    [proxy.queue, '/queue/x'],
    [proxy.ops, '/health'],
  ]) {
    expect(await raw(url, `${line.replace('%s', path)} HTTP/1.1`, headers)).toEqual({
      status,
      text: expect.stringMatching(reason),
    });
  }
  expect(forwardedTo(registry)).toEqual([]);
  expect(forwardedTo(controller)).toEqual([]);
  expect(proxy.logged(reason)).toMatchObject([{ level: 'warn', listener: 'registry', client: '127.0.0.1' }]);
});

test('our own names, listed names and a typed address are admitted', async () => {
  const { url } = await startPair({ ANKA_PROXY_ALLOW_HOSTS: 'Mac-01.example' });
  for (const host of ['LOCALHOST:18089', '127.0.0.1', '[::1]:1', 'mac-01.EXAMPLE.:18089']) {
    expect((await raw(url, 'GET /registry/vm HTTP/1.1', [`Host: ${host}`, 'Sec-Fetch-Site: none'])).status).toBe(200);
  }
  expect((await raw(url, 'GET /registry/vm HTTP/1.0', [])).status).toBe(200);
});

// Tests send nothing beyond loopback, so other peers are stand-ins.
test.each([
  ['10.0.4.7', true],
  ['::ffff:10.0.4.7', true],
  ['fd00::9', true],
  ['10.0.5.7', false],
  ['::ffff:10.0.5.7', false],
  ['fe80::1', false],
  [undefined, false],
])('peer %s is admitted: %s', (remoteAddress, isAdmitted) => {
  const allowClients = [
    { address: '10.0.4.0', prefix: 24, family: 'ipv4' },
    { address: 'fd00::', prefix: 8, family: 'ipv6' },
  ];
  const socket = { remoteAddress, localAddress: '::ffff:10.0.4.1' };
  const request = {
    method: 'GET',
    url: '/',
    headers: { host: '10.0.4.1:18089' },
    rawHeaders: ['Host', '10.0.4.1:18089'],
  };
  const refusal = createAdmission({ allowClients, allowHosts: [] })(request, socket);
  expect(refusal?.remedy).toBe(isAdmitted ? undefined : 'add it to ANKA_PROXY_ALLOW_CLIENTS');
});

test('a client that is not allowed reaches no upstream', async () => {
  const { registry, url } = await startPair({ ANKA_PROXY_ALLOW_CLIENTS: '10.0.4.0/24' });
  const disguise = ({ socket }) =>
    socket.localPort === Number(new URL(url).port) &&
    Object.defineProperty(socket, 'remoteAddress', { value: '10.0.5.7' });
  subscribe('net.server.socket', disguise);
  onTestFinished(() => unsubscribe('net.server.socket', disguise));
  expect(await raw(url, 'GET /registry/vm HTTP/1.1')).toMatchObject({
    status: 403,
    text: expect.stringContaining('ALLOW_CLIENTS'),
  });
  expect(forwardedTo(registry)).toEqual([]);
});

test('hop-by-hop, identity and override headers are dropped, and cannot take our credential with them', async () => {
  const { registry, url } = await startPair();
  const { status } = await raw(url, 'GET /registry/vm HTTP/1.1', [
    'Host: localhost',
    'Connection: Authorization, X-Hop, Upgrade',
    'X-Hop: 1',
    'Upgrade: h2c',
    'Proxy-Authorization: x',
    'Ssl-Client-Verify: SUCCESS',
    'ssl_client_cert: x',
    'X-HTTP-Method-Override: DELETE',
    'X-Original-URL: /v1/apikey',
  ]);
  expect(status).toBe(200);
  expect(Object.keys(forwardedTo(registry)[0].headers)).toEqual(['host', 'authorization', 'connection']);
});

test('a body cannot be passed off as a second request', async () => {
  const { registry, url } = await startPair();
  const hidden = 'DELETE /v1/apikey HTTP/1.1\r\nHost: localhost\r\n\r\n';
  const client = await connectRaw(url);
  client.socket.write(
    `GET /registry/vm HTTP/1.1\r\nHost: localhost\r\nConnection: Content-Length\r\nContent-Length: ${hidden.length}\r\n\r\n${hidden}`,
  );
  await until(() => client.text.includes('"OK"'));
  expect(forwardedTo(registry)).toMatchObject([{ method: 'GET', headers: { 'content-length': `${hidden.length}` } }]);
});

test('a flood of refusals is one line, and a count later', async () => {
  const { proxy, url } = await startPair();
  for (let index = 0; index < 50; index++) await raw(url, `GET /${index} HTTP/1.1`, [`Host: evil-${index}.example`]);
  expect(proxy.logged(/refused/)).toHaveLength(1);
  await proxy.sidecar.stop();
  expect(proxy.logged(/refused/)).toMatchObject([{}, { repeats: 49 }]);
});
