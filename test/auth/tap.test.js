import { execFile, execFileSync } from 'node:child_process';
import { createPublicKey } from 'node:crypto';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { answer } from '../../scripts/lib/faults.ts';
import { decrypt, hand, shake } from '../../src/auth/tap.ts';
import { Endpoint } from '../../src/net/endpoint.ts';
import { needs } from '../support/needs.js';
import { ID, KEY, pem, startRegistry, tempFile } from '../support/world.js';

const OAEP = '-pkeyopt rsa_padding_mode:oaep -pkeyopt rsa_oaep_md:sha256 -pkeyopt rsa_mgf1_md:sha256';

async function serverThatAnswers(status, body) {
  const registry = await startRegistry();
  registry.inject(/tap/, answer(status, body));
  return new Endpoint(new URL(registry.url));
}

test('the sandbox accepts the documented handshake from openssl and curl, and a secret only once', async () => {
  needs('curl', 'openssl');
  const { url } = await startRegistry();
  const script = `
    secret=$(curl -sf -d '{"id":"${ID}"}' ${url}/tap/v1/hand | openssl base64 -d -A | openssl pkeyutl -decrypt -inkey ${tempFile(pem(KEY))} ${OAEP})
    shake() { curl -s -d '{"id":"${ID}","secret":"'$secret'"}' ${url}/tap/v1/shake; }
    bearer=$(shake | sed 's/.*"data":\\(.*\\)}$/\\1/' | openssl base64 -A)
    curl -s -H "Authorization: Bearer $bearer" ${url}/registry/status
    curl -s ${url}/registry/status
    shake`;
  const { stdout } = await promisify(execFile)('sh', ['-ec', script], { env: { PATH: process.env.PATH } });
  expect(
    stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line)),
  ).toMatchObject([{ status: 'OK' }, { status: 'FAIL', message: 'Authentication Required' }, { status: 'FAIL' }]);
});

test.each([
  ['standard base64', (bytes) => bytes.toString('base64')],
  ['URL-safe base64 without padding', (bytes) => bytes.toString('base64url')],
  ['base64 with stray white space', (bytes) => ` ${bytes.toString('base64').replace(/.{64}/g, '$&\r\n')}\n`],
])('the client opens a challenge sealed by openssl, in %s', async (_, encode) => {
  needs('openssl');
  const publicKey = tempFile(createPublicKey(KEY).export({ type: 'spki', format: 'pem' }));
  const sealed = execFileSync('openssl', `pkeyutl -encrypt -pubin -inkey ${publicKey} ${OAEP}`.split(' '), {
    input: 's3cret',
  });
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
