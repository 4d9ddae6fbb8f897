import { execFileSync } from 'node:child_process';
import { createPublicKey, generateKeyPairSync, X509Certificate } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { issueCertificate } from '../../../scripts/lib/certificates.ts';
import { keyFromCommand } from '../../../src/shared/auth/key-command.ts';
import { formOf, parsePrivateKey } from '../../../src/shared/auth/private-key.ts';
import { statusOf } from '../../support/http.js';
import { KEY, pem, startPair, tempFolder, until } from '../../support/world.js';

const PEM = pem(KEY);
const DER = KEY.export({ type: 'pkcs1', format: 'der' });
const PKCS8 = KEY.export({ type: 'pkcs8', format: 'pem' });
const STRING = DER.toString('base64');
const { cert } = issueCertificate(['example']);
const utf16 = (text) => Buffer.from(text, 'utf16le');

test.each([
  ['PKCS#1 PEM', PEM, 'PKCS#1 PEM'],
  ['PKCS#8 PEM', PKCS8, 'PKCS#8 PEM'],
  ['key string', STRING, 'key string'],
  ['quoted key string', ` "${STRING}"\n`, 'key string'],
  ['URL-safe key string', DER.toString('base64url'), 'key string'],
  ['base64 of PEM', btoa(PEM), 'base64 of PEM'],
  ['wrapped base64 of PEM', btoa(PEM).replace(/.{76}/g, '$&\n'), 'base64 of PEM'],
  ['create-key reply', JSON.stringify({ status: 'OK', message: '', body: STRING }), 'create-key reply'],
  ['PKCS#1 DER', DER, 'DER'],
  ['PKCS#8 DER', KEY.export({ type: 'pkcs8', format: 'der' }), 'DER'],
  ['CRLF', PEM.replaceAll('\n', '\r\n'), 'PKCS#1 PEM'],
  ['BOM', `\uFEFF${PEM}`, 'PKCS#1 PEM'],
  ['UTF-16LE', utf16(`\uFEFF${PEM}`), 'PKCS#1 PEM'],
  ['UTF-16BE', utf16(`\uFEFF${STRING}`).swap16(), 'key string'],
  ['UTF-16 without a mark', utf16(PEM), 'PKCS#1 PEM'],
  ['newlines as \\n', PEM.replaceAll('\n', '\\n'), 'PKCS#1 PEM'],
  ['newlines as spaces', PEM.replaceAll('\n', ' '), 'PKCS#1 PEM'],
  ['a certificate before the key', cert + PKCS8, 'PKCS#8 PEM'],
])('reads a key as %s', (_, input, form) => {
  expect(parsePrivateKey(Buffer.from(input)).equals(KEY)).toBe(true);
  expect(formOf(Buffer.from(input))).toBe(form);
});

const encrypted = (type, format) => KEY.export({ type, format, cipher: 'aes-128-cbc', passphrase: 'secret' });
const ec = generateKeyPairSync('ec', { namedCurve: 'P-256' }).privateKey;

test.each([
  ['a public key', createPublicKey(KEY).export({ type: 'spki', format: 'pem' }), /public key/],
  ['a PKCS#1 public key', createPublicKey(KEY).export({ type: 'pkcs1', format: 'der' }), /public key/],
  ['a certificate', cert, /holds a certificate/],
  ['a DER certificate', new X509Certificate(cert).raw, /holds a certificate/],
  ['an encrypted PKCS#1 key', encrypted('pkcs1', 'pem'), /encrypted/],
  ['an encrypted PKCS#8 key', encrypted('pkcs8', 'pem'), /encrypted/],
  ['an encrypted DER key', encrypted('pkcs8', 'der'), /encrypted/],
  ['an EC key', ec.export({ type: 'sec1', format: 'pem' }), /not RSA/],
  ['an Ed25519 key', generateKeyPairSync('ed25519').privateKey.export({ type: 'pkcs8', format: 'pem' }), /not RSA/],
  ['a PEM without its end', PEM.slice(0, 900), /truncated/],
  ['a PEM without a line', PEM.split('\n').toSpliced(9, 1).join('\n'), /truncated/],
  ['half a key string', STRING.slice(0, 801), /truncated/],
  ['a failed reply', '{"status":"FAIL","message":"no"}', /reply with no key/],
  ['nothing', ' \n', /empty/],
  ['a word', 'password', /not a private key/],
])('names %s, without quoting it', (_, input, message) => {
  expect(() => parsePrivateKey(Buffer.from(input))).toThrow(message);
  expect(() => parsePrivateKey(Buffer.from(input))).not.toThrow(/[\w+/]{24}/);
});

describe('a key command', () => {
  const run = (command) => keyFromCommand({ setting: 'CMD', command, env: {} })();

  test('may print the hex that the Keychain gives for several lines', async () => {
    expect((await run(`echo ${Buffer.from(PEM).toString('hex')}`)).equals(KEY)).toBe(true);
  });

  test('is stopped at its time limit, with its children', async () => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => vi.useRealTimers());
    const path = `${tempFolder()}/pipe`;
    execFileSync('mkfifo', [path]);
    const key = run(`sleep 100 > ${path} & wait`);
    // The pipe opens when the child runs, and ends when the child has ended.
    const pipe = await open(path);
    onTestFinished(() => pipe.close());
    vi.advanceTimersByTime(30_000);
    await expect(key).rejects.toThrow(/within 30s/);
    expect(await pipe.readFile('utf8')).toBe('');
  });

  test('is stopped at its output limit', async () => {
    await expect(run('yes')).rejects.toThrow(/more than 64 KiB/);
  });

  test('that fails at boot is tried again, and its output is never shown', async () => {
    const later = `${tempFolder()}/key`;
    const command = `cat ${later} || { echo hush-out; echo hush-err >&2; exit 3; }`;
    const settings = { ANKA_API_KEY_STRING: '', ANKA_API_KEY_COMMAND: command, ANKA_PROXY_LOG_LEVEL: 'trace' };
    const { proxy, url } = await startPair(settings, { ready: false });
    await expect.poll(() => proxy.upstream().lastError).toMatch(/ANKA_API_KEY_COMMAND exited with status 3/);
    expect(await statusOf(`${proxy.ops}/readyz`)).toBe(503);

    writeFileSync(later, PEM);
    await until(() => proxy.sidecar.health().ready);
    expect(await statusOf(`${url}/registry/vm`)).toBe(200);
    expect(JSON.stringify(proxy.lines)).not.toMatch(/hush|BEGIN/);
  });
});
