import { publicEncrypt } from 'node:crypto';
import { expect, test } from 'vitest';
import { answer } from '../../../scripts/lib/faults.ts';
import { decrypt, hand, shake } from '../../../src/shared/auth/tap.ts';
import { Endpoint } from '../../../src/shared/net/endpoint.ts';
import { ID, KEY, startRegistry } from '../../support/world.js';

async function serverThatAnswers(status, body) {
  const registry = await startRegistry();
  registry.inject(/tap/, answer(status, body));
  return new Endpoint(new URL(registry.url));
}

test.each([
  ['standard base64', (bytes) => bytes.toString('base64')],
  ['URL-safe base64 without padding', (bytes) => bytes.toString('base64url')],
  ['base64 with stray white space', (bytes) => ` ${bytes.toString('base64').replace(/.{64}/g, '$&\r\n')}\n`],
])('the client opens a challenge in %s', async (_, encode) => {
  const sealed = publicEncrypt({ key: KEY, oaepHash: 'sha256' }, 's3cret');
  expect(decrypt(await hand(await serverThatAnswers(200, encode(sealed)), ID), ID, KEY)).toBe('s3cret');
});

test.each(['utf8', 'base64', 'base64url'])(
  'a shake reply in %s gives a standard Bearer with every field',
  async (encoding) => {
    const data = { userName: 'é', token: '???>>>', sessionId: 's', more: [1] };
    const server = await serverThatAnswers(200, Buffer.from(JSON.stringify({ id: ID, data })).toString(encoding));
    expect(await shake(server, ID, 'x')).toBe(`Bearer ${Buffer.from(JSON.stringify(data)).toString('base64')}`);
  },
);

test.each([
  [200, '', 'not-anka'],
  [200, '<html>Sign in</html>', 'not-anka'],
  [200, 'A'.repeat(100_000), 'not-anka'],
  [301, '', 'not-anka'],
  [200, 'Unauthorized', 'unknown-id'],
  [200, '{"status":"FAIL","message":"expired"}', 'unknown-id'],
  [404, '{"status":"FAIL","message":"api key not found"}', 'unknown-id'],
  [404, '404 page not found', 'no-tap'],
  [400, 'Client sent an HTTP request to an HTTPS server.', 'wrong-scheme'],
  [503, '<html>', 'unavailable'],
])('a hand that is answered %i is no challenge (%#)', async (status, body, code) => {
  await expect(hand(await serverThatAnswers(status, body), ID)).rejects.toMatchObject({ code });
});

test('a refused shake does not repeat the secret', async () => {
  const server = await serverThatAnswers(401, '{"status":"FAIL","message":"bad secret s3cret"}');
  const error = await shake(server, ID, 's3cret').catch((error) => error);
  expect(error.code).toBe('shake-refused');
  expect(error.message).not.toContain('s3cret');
});
