import { execFileSync } from 'node:child_process';
import { createPublicKey, generateKeyPairSync, X509Certificate } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { issueCertificate } from '../../../scripts/lib/certificates.ts';
import { KeyCommand } from '../../../src/shared/auth/key-command.ts';
import { formOf, parseKeyFile } from '../../../src/shared/auth/private-key.ts';
import { loadSettings } from '../../../src/shared/settings/settings.ts';
import { statusOf } from '../../support/http.js';
import { ID, KEY, pem, startPair, tempFile, tempFolder, until } from '../../support/world.js';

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
  ['newlines as \\n', PEM.replaceAll('\n', '\\n'), 'PKCS#1 PEM'],
  ['newlines as spaces', PEM.replaceAll('\n', ' '), 'PKCS#1 PEM'],
  ['a certificate before the key', cert + PKCS8, 'PKCS#8 PEM'],
])('reads a key as %s', (_, input, form) => {
  expect(parseKeyFile(Buffer.from(input)).privateKey.equals(KEY)).toBe(true);
  expect(formOf(Buffer.from(input))).toBe(form);
});

const encrypted = (type, format) => KEY.export({ type, format, cipher: 'aes-128-cbc', passphrase: 'secret' });
const ec = generateKeyPairSync('ec', { namedCurve: 'P-256' }).privateKey;

test.each([
  ['a public key', createPublicKey(KEY).export({ type: 'spki', format: 'pem' }), /public key/],
  ['a PKCS#1 public key', createPublicKey(KEY).export({ type: 'pkcs1', format: 'der' }), /public key/],
  ['UTF-16 without a mark', utf16(PEM), /is not text/],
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
  expect(() => parseKeyFile(Buffer.from(input))).toThrow(message);
  expect(() => parseKeyFile(Buffer.from(input))).not.toThrow(/[\w+/]{24}/);
});

describe('the lines after a key', () => {
  const LINES = 'Id: büro 2\nExpires: 2031-03-20T00:00:00Z\n';
  const FILE = PEM + LINES;
  const named = { id: 'büro 2', expiresAt: Date.UTC(2031, 2, 20) };

  test.each([
    ['a PEM', FILE],
    ['a PEM that comes after them', LINES + PEM],
    ['a PEM without its last line break', PEM.trim() + LINES],
    ['a key string', `${STRING}\n${LINES}`],
    ['a create-key reply', `${JSON.stringify({ status: 'OK', body: STRING })}\n${LINES}`],
    ['base64 of the whole file', Buffer.from(FILE).toString('base64')],
    ['base64 of the PEM alone', `${btoa(PEM)}\n${LINES}`],
    ['UTF-16 with CRLF', utf16(`\uFEFF${FILE.replaceAll('\n', '\r\n')}`)],
    ['a JSON string', JSON.stringify(FILE)],
    ['newlines as spaces', FILE.replaceAll('\n', ' ')],
    ['a file that was typed', `${PEM}\n ID:  "büro 2" \nexpires: 2031-03-20`],
  ])('are read with %s', (_, input) => {
    const file = parseKeyFile(Buffer.from(input));
    expect(file).toMatchObject(named);
    expect(file.privateKey.equals(KEY)).toBe(true);
  });

  test.each([
    ['Id: a\nId: b', /lines that differ/],
    ['Id:', /holds no id/],
    [`Id: ${STRING.slice(0, 100)}`, /holds no id/],
    ['Id: a\u001b[2J', /holds no id/],
  ])('are refused if they name no one id (%#)', (lines, message) => {
    expect(() => parseKeyFile(Buffer.from(PEM + lines))).toThrow(message);
  });

  test.each(['soon', '90', '2031-13-45'])('leave the expiry unknown if it is "%s"', (date) => {
    expect(parseKeyFile(Buffer.from(`${PEM}Expires: ${date}`)).expiresAt).toBeUndefined();
  });

  const SERVERS = { ANKA_PROXY_REGISTRY_URL: 'https://registry', ANKA_PROXY_CONTROLLER_URL: 'https://controller' };
  async function keysOf(env) {
    const { services } = await loadSettings({ env: { ...SERVERS, ...env } });
    return Promise.all(services.map(({ credential }) => credential.load()));
  }

  describe.each([
    ['FILE', (text) => tempFile(text)],
    ['STRING', (text) => text],
    ['COMMAND', (text) => `cat ${tempFile(text)}`],
  ])('in ANKA_API_KEY_%s', (source, holding) => {
    const setting = `ANKA_API_KEY_${source}`;

    test('name the key', async () => {
      expect(await keysOf({ [setting]: holding(FILE) })).toMatchObject([named, named]);
    });

    test('give way to a stated id', async () => {
      const keys = await keysOf({ [setting]: holding(FILE), ANKA_API_KEY_ID: 'a', ANKA_PROXY_CONTROLLER_KEY_ID: 'b' });
      expect(keys.map(({ id }) => id)).toEqual(['a', 'b']);
    });

    test("do not give way to the id of the other service's key", async () => {
      const env = {
        [setting]: holding(PEM),
        ANKA_API_KEY_ID: 'a',
        [`ANKA_PROXY_CONTROLLER_KEY_${source}`]: holding(FILE),
      };
      expect(await keysOf(env)).toMatchObject([{ id: 'a' }, named]);
    });

    test('are asked for if nothing names the key', async () => {
      await expect(keysOf({ [setting]: holding(PEM) })).rejects.toThrow(/ANKA_API_KEY_ID is not set/);
    });
  });
});

describe('a key command', () => {
  const run = (text) => new KeyCommand({ setting: 'CMD', text, env: {}, defaultId: ID }).key();

  test('may print the hex that the Keychain gives for several lines', async () => {
    expect((await run(`echo ${Buffer.from(PEM).toString('hex')}`)).privateKey.equals(KEY)).toBe(true);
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

  test('has ended when it exits, and takes what it leaves behind with it', async () => {
    const path = `${tempFolder()}/pipe`;
    execFileSync('mkfifo', [path]);
    const key = run(`exec 3> ${path}; sleep 1000 & cat ${tempFile(PEM)}`);
    const pipe = await open(path);
    onTestFinished(() => pipe.close());
    expect((await key).privateKey.equals(KEY)).toBe(true);
    expect(await pipe.readFile('utf8')).toBe('');
  });

  test('does not wait for a daemon that holds its output open', async () => {
    const daemon = `require('child_process').spawn('/bin/sleep', ['20'], { detached: true, stdio: 'inherit' })`;
    const pidFile = tempFile('');
    const script = tempFile(`require('fs').writeFileSync('${pidFile}', String(${daemon}.pid)); process.exit();`);
    const key = await run(`cat ${tempFile(PEM)}; '${process.execPath}' ${script}`);
    expect(key.privateKey.equals(KEY)).toBe(true);
    // This throws unless the daemon is still running.
    process.kill(Number(readFileSync(pidFile, 'utf8')));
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
