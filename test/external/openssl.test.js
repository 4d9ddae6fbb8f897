// What OpenSSL writes is read, and the documented handshake works with it.
import { execFile, execFileSync } from 'node:child_process';
import { createPublicKey } from 'node:crypto';
import { promisify } from 'node:util';
import { beforeEach, describe, expect, test } from 'vitest';
import { issueCertificate } from '../../scripts/lib/certificates.ts';
import { decrypt } from '../../src/shared/auth/tap.ts';
import { statusOf } from '../support/http.js';
import { needs } from '../support/needs.js';
import { forwardedTo, ID, KEY, pem, startPair, startRegistry, tempFile } from '../support/world.js';

beforeEach(() => needs('openssl'));

const openssl = (words) => execFileSync('openssl', words.split(' '), { stdio: 'pipe' });

describe('TAP', () => {
  const OAEP = '-pkeyopt rsa_padding_mode:oaep -pkeyopt rsa_oaep_md:sha256 -pkeyopt rsa_mgf1_md:sha256';

  test('the sandbox accepts the documented handshake from openssl and curl, and a secret only once', async () => {
    needs('curl');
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

  test('the client opens a challenge sealed by openssl', () => {
    const publicKey = tempFile(createPublicKey(KEY).export({ type: 'spki', format: 'pem' }));
    const sealed = openssl(`pkeyutl -encrypt -pubin -inkey ${publicKey} -in ${tempFile('s3cret')} ${OAEP}`);
    expect(decrypt(sealed, ID, KEY)).toBe('s3cret');
  });
});

describe('a client certificate', () => {
  const ca = issueCertificate(['ca.example']);
  const client = issueCertificate(['node-1'], ca);
  const tls = { ...issueCertificate(['127.0.0.1'], ca), ca: ca.cert, requestCert: true };
  const NO_KEY = { ANKA_API_KEY_ID: '', ANKA_API_KEY_STRING: '' };

  // A Mac's own openssl is LibreSSL, which has no such flag, and writes the old form by default.
  const legacy = () => (openssl('version').includes('LibreSSL') ? '' : ' -legacy');

  function keystore(flags, password = 'p@ss#wörd', { key, cert } = client) {
    const bytes = openssl(
      `pkcs12 -export${flags} -in ${tempFile(cert)} -inkey ${tempFile(key)} -certfile ${tempFile(ca.cert)} -passout pass:${password}`,
    );
    return { ANKA_PROXY_KEYSTORE_FILE: tempFile(bytes), ANKA_PROXY_KEYSTORE_PASSWORD: password };
  }

  function rsaClient() {
    const key = openssl('genpkey -algorithm RSA -pkeyopt rsa_keygen_bits:2048');
    const config = tempFile('[req]\ndistinguished_name = name\n[name]\n');
    const request = tempFile(openssl(`req -new -config ${config} -key ${tempFile(key)} -subj /CN=rsa`));
    const issuer = `-CA ${tempFile(ca.cert)} -CAkey ${tempFile(ca.key)} -set_serial 1`;
    return { key, cert: openssl(`x509 -req -sha256 -in ${request} ${issuer}`) };
  }

  function keystoreAsCertificateFile() {
    const { ANKA_PROXY_KEYSTORE_FILE, ...password } = keystore('');
    return { ANKA_PROXY_CERT_FILE: ANKA_PROXY_KEYSTORE_FILE, ...password };
  }

  test.each([
    ['PKCS#12', () => keystore('')],
    ['PKCS#12 in the place of the certificate file', keystoreAsCertificateFile],
    ['legacy PKCS#12 with an EC key', () => keystore(legacy())],
    ['legacy PKCS#12 without a password', () => keystore(legacy(), '')],
    ['legacy PKCS#12 with an RSA key', () => keystore(legacy(), 'secret', rsaClient())],
  ])('as %s authenticates alone', async (_, identity) => {
    const settings = { ...NO_KEY, ANKA_PROXY_CA_FILE: tempFile(ca.cert), ...identity() };
    const { registry, url } = await startPair(settings, { auth: { tls } });
    expect(await statusOf(`${url}/registry/vm`)).toBe(200);
    expect(forwardedTo(registry)[0].headers.authorization).toBeUndefined();
  });

  test.each([
    ['PKCS#12', () => ({ ...keystore(''), ANKA_PROXY_KEYSTORE_PASSWORD: 'wrong' })],
    ['legacy PKCS#12', () => ({ ...keystore(legacy()), ANKA_PROXY_KEYSTORE_PASSWORD: '' })],
  ])('as %s with the wrong password is a settings error', async (_, settings) => {
    await expect(startPair(settings())).rejects.toThrow(/wrong password/);
  });
});

describe('a CA is taken from PKCS#7', () => {
  const root = issueCertificate(['root']);
  const issuing = issueCertificate(['issuing'], root, 1, true);
  const tls = issueCertificate(['127.0.0.1'], issuing);

  test.each([
    ['PEM', root.cert + issuing.cert],
    ['DER', issuing.cert],
  ])('as %s', async (form, certificates) => {
    const bundle = openssl(`crl2pkcs7 -nocrl -outform ${form} -certfile ${tempFile(certificates)}`);
    const { url } = await startPair({ ANKA_PROXY_CA_FILE: tempFile(bundle) }, { auth: { tls } });
    expect(await statusOf(`${url}/registry/vm`)).toBe(200);
  });
});
