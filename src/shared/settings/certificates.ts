// Certificates and their keys, in the forms and orders in which people hold them.

import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto';
import type { SecureContextOptions } from 'node:tls';
import { certificatesInBundle, loadForge, openLegacyKeystore } from '../auth/keystore.ts';
import { messageOf } from '../failure.ts';
import { Problem } from '../problem.ts';
import { decodeBase64, decodeText } from '../text.ts';
import { readPrivateFile } from './credentials.ts';
import type { Name } from './definitions.ts';
import type { SettingsReader } from './sources.ts';

const DER_SEQUENCE = 0x30;

/** The object identifier of PKCS#7 signed data, with which a .p7b begins. */
const SIGNED_DATA = Buffer.from('2a864886f70d010702', 'hex');

const isBundle = (der: Buffer) => der.subarray(0, 20).includes(SIGNED_DATA);

/** A PKCS#12 keystore is a DER sequence that begins with the version 3. */
const isKeystore = (bytes: Buffer) => /^30(80|81..|82....|83......)020103/.test(bytes.toString('hex', 0, 8));

const isJavaKeystore = (bytes: Buffer) => bytes.toString('hex', 0, 4) === 'feedfeed';

/** The DER of each PEM block with such a label, or else of the whole file. */
function blocksIn(bytes: Buffer, label: RegExp): Buffer[] {
  if (bytes[0] === DER_SEQUENCE) return [bytes];
  const text = decodeText(bytes);
  const blocks = [...text.matchAll(/-----BEGIN ([A-Z\d #]+)-----(.*?)-----END/gs)];
  const bodies =
    blocks.length > 0 ? blocks.filter(([, name = '']) => label.test(name)).map(([, , body]) => body) : [text];
  return bodies.map((body) => decodeBase64(body ?? '') ?? Buffer.alloc(0));
}

export async function readCertificates(reader: SettingsReader, name: Name): Promise<X509Certificate[] | undefined> {
  const blocks = reader.file(name, certificateBlocksIn);
  if (!blocks) return undefined;
  const forge = blocks.some(isBundle) ? await loadForge() : undefined;
  const unpack = forge && ((der: Buffer) => certificatesInBundle(forge, der));
  return reader.file(name, () => parseCertificates(blocks, unpack));
}

function certificateBlocksIn(bytes: Buffer): Buffer[] {
  if (isKeystore(bytes)) {
    const remedy = 'take its certificates out with: openssl pkcs12 -nokeys -in FILE -out ca.pem';
    throw new Problem('invalid', 'is a PKCS#12 keystore', remedy);
  }
  if (isJavaKeystore(bytes))
    throw new Problem('invalid', 'is a Java keystore', 'take the certificate out with: keytool -exportcert -rfc');
  return blocksIn(bytes, /CERTIFICATE$|PKCS ?#?7/);
}

function parseCertificates(blocks: Buffer[], unpack?: (bundle: Buffer) => Buffer[]): X509Certificate[] {
  try {
    const ders = blocks.flatMap((der) => (unpack && isBundle(der) ? unpack(der) : der));
    if (ders.length > 0) return ders.map((der) => new X509Certificate(der));
  } catch {
    // OpenSSL's own message would not help.
  }
  throw new Problem('invalid', 'holds no readable certificate', 'give it as PEM, DER or PKCS#7');
}

/** The client certificate, if one is set. */
export async function readIdentity(reader: SettingsReader): Promise<SecureContextOptions | undefined> {
  const { ANKA_PROXY_CERT_FILE: certFile, ANKA_PROXY_CERT_KEY_FILE: keyFile } = reader.values;
  const passphrase = reader.values.ANKA_PROXY_KEYSTORE_PASSWORD;
  if (reader.values.ANKA_PROXY_KEYSTORE_FILE) {
    if (certFile)
      reader.refuse('conflict', 'ANKA_PROXY_CERT_FILE and ANKA_PROXY_KEYSTORE_FILE are both set', 'keep one');
    return readKeystore(reader, 'ANKA_PROXY_KEYSTORE_FILE');
  }
  if (!certFile) {
    if (keyFile)
      reader.refuse('not-set', 'ANKA_PROXY_CERT_FILE is not set', 'ANKA_PROXY_CERT_KEY_FILE needs its certificate');
    return undefined;
  }
  if (reader.file('ANKA_PROXY_CERT_FILE', isKeystore)) return readKeystore(reader, 'ANKA_PROXY_CERT_FILE');

  const certificates = await readCertificates(reader, 'ANKA_PROXY_CERT_FILE');
  // One file may hold both.
  const keySetting = keyFile ? 'ANKA_PROXY_CERT_KEY_FILE' : 'ANKA_PROXY_CERT_FILE';
  const key = readPrivateFile(reader, keySetting, (bytes) => parseKey(bytes, passphrase));
  if (!certificates || !key) return undefined;
  const leaf = certificates.find((certificate) => certificate.checkPrivateKey(key));
  if (leaf) return { cert: chainFrom(leaf, certificates).join(''), key: key.export({ type: 'pkcs8', format: 'pem' }) };
  const problem = `${keySetting} holds the key of no certificate in ANKA_PROXY_CERT_FILE`;
  reader.refuse('conflict', problem, 'give a matching pair');
  return undefined;
}

/** TLS wants each certificate before its issuer's. */
function chainFrom(first: X509Certificate, all: X509Certificate[]): X509Certificate[] {
  const rest = all.filter((certificate) => certificate !== first);
  const issuer = rest.find((certificate) => first.checkIssued(certificate));
  return [first, ...(issuer ? chainFrom(issuer, rest) : rest)];
}

function parseKey(bytes: Buffer, passphrase: string | undefined): KeyObject {
  if (isKeystore(bytes))
    throw new Problem('invalid', 'is a PKCS#12 keystore', 'name it in ANKA_PROXY_KEYSTORE_FILE instead');
  const pem = decodeText(bytes).replace(/^[ \t]+|[ \t]+$/gm, '');
  const forms = [
    { key: pem },
    // Again without blank lines, which only the header of an encrypted key may have.
    { key: pem.replace(/\n+/g, '\n') },
    ...(['pkcs8', 'pkcs1', 'sec1'] as const).map((type) => ({ key: bytes, format: 'der' as const, type })),
  ];
  let isEncrypted = pem.includes('ENCRYPTED');
  for (const form of forms) {
    try {
      return createPrivateKey({ ...form, passphrase });
    } catch (error) {
      if (/passphrase|bad decrypt/i.test(messageOf(error))) isEncrypted = true;
    }
  }
  const remedy = isEncrypted
    ? `${passphrase ? 'correct' : 'put its password in'} ANKA_PROXY_KEYSTORE_PASSWORD`
    : "ANKA_PROXY_CERT_KEY_FILE should name the certificate's key";
  throw new Problem('invalid', isEncrypted ? 'holds an encrypted key' : 'holds no private key as PEM or DER', remedy);
}

async function readKeystore(reader: SettingsReader, name: Name): Promise<SecureContextOptions | undefined> {
  const { [name]: path, ANKA_PROXY_KEYSTORE_PASSWORD: passphrase = '' } = reader.values;
  const pfx = readPrivateFile(reader, name, (bytes) => bytes);
  if (!pfx) return undefined;

  const { createSecureContext } = await import('node:tls');
  const subject = `${name}: ${path}`;
  try {
    createSecureContext({ pfx, passphrase });
    return { pfx, passphrase };
  } catch (error) {
    if (/mac verify/i.test(messageOf(error))) {
      const remedy = `${passphrase ? 'correct' : 'set'} ANKA_PROXY_KEYSTORE_PASSWORD`;
      reader.refuse('invalid', `${subject} is a PKCS#12 keystore that does not open: wrong password`, remedy);
      return undefined;
    }
  }
  const forge = await loadForge();
  return reader.check(subject, () => openLegacyKeystore(forge, pfx, passphrase));
}
