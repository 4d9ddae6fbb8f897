// A head that names a version waits for its first byte, and the client's conditions hold for every later one.
import { buffer } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { issueCertificate } from '../../../scripts/lib/certificates.ts';
import { answer } from '../../../scripts/lib/faults.ts';
import { open, send } from '../../support/http.js';
import { forwardedTo, startPair, until } from '../../support/world.js';

const headOf = (...headers) =>
  ['HTTP/1.1 200 OK', 'Content-Type: application/octet-stream', ...headers, '', ''].join('\r\n');

/** Sends the text in one write, and closes. */
const raw =
  (text) =>
  ({ socket }) =>
    socket.end(text);

const secondFile = answer(200, 'other file', { ETag: '"b"', 'Content-Type': 'application/octet-stream' });

test('heads that have no body do not count as reading again', async () => {
  const { registry, url } = await startPair();
  registry.inject(/layer/, raw(headOf('ETag: "a"', 'Content-Length: 10')), 5);
  registry.inject(/layer/, secondFile);
  expect(await send(`${url}/layer`)).toMatchObject({ status: 200, text: 'other file' });
});

test('a head is not sent if its first bytes are lost with the connection', async () => {
  const tls = issueCertificate(['127.0.0.1']);
  const { registry, url } = await startPair({ ANKA_PROXY_SKIP_TLS_VERIFICATION: 'true' }, { auth: { tls } });
  registry.inject(/layer/, raw(`${headOf('ETag: "a"', 'Content-Length: 10')}first`), 1);
  registry.inject(/layer/, secondFile);
  const result = await send(`${url}/layer`).then(
    ({ headers, text }) => `${headers.etag} ${text}`,
    () => 'cut',
  );
  // If the close comes late, the client has the first file's bytes, and has to be cut.
  expect(['"b" other file', 'cut']).toContain(result);
});

test('a 404 after a head that was not sent is a failure to resume', async () => {
  const { registry, url } = await startPair();
  registry.inject(/layer/, raw(headOf('ETag: "a"', 'Content-Length: 10')), 1);
  registry.inject(/layer/, answer(404));
  expect((await send(`${url}/layer`)).status).toBe(502);
});

test.each([
  ['if-match', '"a"'],
  ['if-unmodified-since', 'Mon, 01 Jan 2024 00:00:00 GMT'],
])("a client's %s rules out another file that begins with the same bytes", async (name, value) => {
  const { registry, proxy, url } = await startPair();
  const firstHalf = ({ socket }) => socket.write(`${headOf('ETag: "a"', 'Content-Length: 10')}other`);
  registry.inject(/layer/, firstHalf, 1);
  registry.inject(/layer/, (request, response) =>
    (request.headers[name] ? answer(412) : secondFile)(request, response),
  );
  const reply = await open(`${url}/layer`, { headers: { [name]: value } });
  await until(() => proxy.sidecar.health().transfers[0].bytes === 5);
  forwardedTo(registry)[0].socket.destroy();
  await expect(buffer(reply)).rejects.toThrow(/aborted/);
});
