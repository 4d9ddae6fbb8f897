import { generateKeyPairSync, randomBytes } from 'node:crypto';
import { isIP } from 'node:net';
import forge from 'node-forge';

const { pki, md } = forge;
const DAY_MS = 86_400_000;

/** Both as PEM. */
export interface Identity {
  key: string;
  cert: string;
}

/** A certificate for `names`, signed by `issuer`; without one, self-signed and fit to be an issuer. */
export function issueCertificate(
  names: [string, ...string[]],
  issuer?: Identity,
  validDays = 1,
  isIssuer = !issuer,
): Identity {
  const pair = generateKeyPairSync('rsa', { modulusLength: 2048 });
  const key = pair.privateKey.export({ type: 'pkcs8', format: 'pem' }).toString();
  const subject = [{ name: 'commonName', value: names[0] }];
  const altNames = names.map((name) => (isIP(name) ? { type: 7, ip: name } : { type: 2, value: name }));

  const cert = pki.createCertificate();
  cert.publicKey = pki.publicKeyFromPem(pair.publicKey.export({ type: 'spki', format: 'pem' }).toString());
  cert.serialNumber = `01${randomBytes(8).toString('hex')}`;
  cert.validity.notBefore = new Date(Date.now() - 2 * DAY_MS);
  cert.validity.notAfter = new Date(Date.now() + validDays * DAY_MS);
  cert.setSubject(subject);
  cert.setIssuer(issuer ? pki.certificateFromPem(issuer.cert).subject.attributes : subject);
  cert.setExtensions([
    { name: 'subjectAltName', altNames },
    { name: 'basicConstraints', cA: isIssuer },
  ]);
  cert.sign(pki.privateKeyFromPem(issuer?.key ?? key), md.sha256.create());
  return { key, cert: pki.certificateToPem(cert) };
}
