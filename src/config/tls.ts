import { createPrivateKey, X509Certificate } from 'node:crypto';
import type { SecureContextOptions } from 'node:tls';
import { messageOf } from '../failure.ts';
import type { TlsSettings } from '../net/connect.ts';
import { decodeText } from '../text.ts';
import { readPrivateFile } from './credentials.ts';
import type { SettingsReader } from './sources.ts';

/** Whom to trust upstream, and which certificate to show. */
export async function readTls(reader: SettingsReader): Promise<TlsSettings> {
  const rejectUnauthorized = !reader.get('ANKA_PROXY_SKIP_TLS_VERIFICATION');
  if (!rejectUnauthorized) {
    reader.warnings.add(
      'ANKA_PROXY_SKIP_TLS_VERIFICATION is on: ANYONE ON THE NETWORK CAN POSE AS THE SERVER AND TAKE THE SESSION; set ANKA_PROXY_CA_FILE instead',
    );
  }
  const ca = reader.file('ANKA_PROXY_CA_FILE', parseCertificates)?.join('');
  const identity = reader.values.ANKA_PROXY_KEYSTORE_FILE ? await readKeystore(reader) : readPemIdentity(reader);
  if (!ca && !identity) return { rejectUnauthorized };

  const { createSecureContext } = await import('node:tls');
  const secureContext = reader.check('ANKA_PROXY_CERT_FILE or ANKA_PROXY_KEYSTORE_FILE is refused by OpenSSL:', () =>
    createSecureContext({ ca, ...identity }),
  );
  return { rejectUnauthorized, secureContext };
}

function parseCertificates(bytes: Buffer): X509Certificate[] {
  const blocks = decodeText(bytes).match(/-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----/gs);
  try {
    return (blocks?.map(trimLines) ?? [bytes]).map((block) => new X509Certificate(block));
  } catch {
    throw new Error('holds no readable certificate; give it as PEM or DER');
  }
}

function trimLines(pem: string): string {
  return pem.replace(/\s*\n\s*/g, '\n').trimStart();
}

function readPemIdentity(reader: SettingsReader): SecureContextOptions | undefined {
  const { ANKA_PROXY_CERT_FILE: certFile, ANKA_PROXY_CERT_KEY_FILE: keyFile } = reader.values;
  if (!certFile) {
    if (keyFile) reader.problems.add('ANKA_PROXY_CERT_FILE is not set; ANKA_PROXY_CERT_KEY_FILE needs its certificate');
    return undefined;
  }
  const chain = reader.file('ANKA_PROXY_CERT_FILE', parseCertificates);
  // One file may hold both.
  const key = readPrivateFile(reader, keyFile ? 'ANKA_PROXY_CERT_KEY_FILE' : 'ANKA_PROXY_CERT_FILE', (bytes) => {
    const pem = trimLines(decodeText(bytes));
    if (pem.includes('ENCRYPTED'))
      throw new Error('holds an encrypted key; decrypt it, or use ANKA_PROXY_KEYSTORE_FILE');
    try {
      return createPrivateKey(pem);
    } catch {
      throw new Error("holds no PEM private key; set ANKA_PROXY_CERT_KEY_FILE to the certificate's key");
    }
  });
  if (!chain || !key) return undefined;
  if (chain[0]?.checkPrivateKey(key))
    return { cert: chain.join(''), key: key.export({ type: 'pkcs8', format: 'pem' }) };
  reader.problems.add(
    'ANKA_PROXY_CERT_KEY_FILE is not the key of the first certificate in ANKA_PROXY_CERT_FILE; give a matching pair',
  );
  return undefined;
}

async function readKeystore(reader: SettingsReader): Promise<SecureContextOptions | undefined> {
  const { ANKA_PROXY_KEYSTORE_FILE: path, ANKA_PROXY_KEYSTORE_PASSWORD: passphrase = '' } = reader.values;
  if (reader.values.ANKA_PROXY_CERT_FILE)
    reader.problems.add('ANKA_PROXY_CERT_FILE and ANKA_PROXY_KEYSTORE_FILE are both set; keep one');
  const pfx = readPrivateFile(reader, 'ANKA_PROXY_KEYSTORE_FILE', (bytes) => bytes);
  if (!pfx) return undefined;

  const { createSecureContext } = await import('node:tls');
  const subject = `ANKA_PROXY_KEYSTORE_FILE: ${path}`;
  try {
    createSecureContext({ pfx, passphrase });
    return { pfx, passphrase };
  } catch (error) {
    if (/mac verify/i.test(messageOf(error))) {
      reader.problems.add(`${subject} does not open: wrong password; correct ANKA_PROXY_KEYSTORE_PASSWORD`);
      return undefined;
    }
  }
  const { openLegacyKeystore } = await import('../auth/keystore.ts');
  return reader.check(subject, () => openLegacyKeystore(pfx, passphrase));
}
