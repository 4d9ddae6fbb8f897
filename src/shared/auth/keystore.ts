import { createPrivateKey, X509Certificate } from 'node:crypto';
import type forge from 'node-forge';
import { Problem } from '../problem.ts';

type Forge = typeof forge;

/** The library is large, so it is loaded only for a file that needs it. */
export const loadForge = async (): Promise<Forge> => (await import('./forge.ts')).forge;

/** Opens a PKCS#12 file whose ciphers OpenSSL 3 refuses, as those of a Keychain export. Returns PEM. */
export function openLegacyKeystore(
  { asn1, pkcs12, pki }: Forge,
  bytes: Buffer,
  password: string,
): { key: string; cert: string } {
  let bags: forge.pkcs12.Bag[];
  try {
    const store = pkcs12.pkcs12FromAsn1(asn1.fromDer(bytes.toString('binary'), false), false, password);
    bags = store.safeContents.flatMap(({ safeBags }) => safeBags);
  } catch {
    throw new Problem('invalid', 'is not a readable PKCS#12 keystore', 'export it again as .p12');
  }

  // Forge understands only RSA, and leaves other keys and their certificates as raw ASN.1.
  const der = (value: forge.asn1.Asn1) => Buffer.from(asn1.toDer(value).getBytes(), 'binary');
  const keyBag = bags.find(({ type }) => type === pki.oids.pkcs8ShroudedKeyBag || type === pki.oids.keyBag);
  if (!keyBag) throw new Problem('invalid', 'holds no private key', 'export the certificate together with its key');
  const keyInfo = keyBag.key ? pki.wrapRsaPrivateKey(pki.privateKeyToAsn1(keyBag.key)) : keyBag.asn1;
  const key = createPrivateKey({ key: der(keyInfo), format: 'der', type: 'pkcs8' });

  const chain = bags
    .filter(({ type }) => type === pki.oids.certBag)
    .map((bag) => new X509Certificate(der(bag.cert ? pki.certificateToAsn1(bag.cert) : bag.asn1)))
    // TLS wants the key's own certificate first.
    .sort((a, b) => Number(b.checkPrivateKey(key)) - Number(a.checkPrivateKey(key)));
  if (!chain[0]?.checkPrivateKey(key))
    throw new Problem('invalid', 'holds no certificate for its key', 'export both together');
  return { key: key.export({ type: 'pkcs8', format: 'pem' }).toString(), cert: chain.join('') };
}

/** The certificates of a PKCS#7 bundle (.p7b), as DER. */
export function certificatesInBundle({ asn1 }: Forge, der: Buffer): Buffer[] {
  const partsOf = (node?: forge.asn1.Asn1) => (Array.isArray(node?.value) ? node.value : []);
  const [, content] = partsOf(asn1.fromDer(der.toString('binary'), false));
  const certificates = partsOf(partsOf(content)[0]).find(
    ({ tagClass, type }) => tagClass === asn1.Class.CONTEXT_SPECIFIC && type === 0,
  );
  return partsOf(certificates).map((node) => Buffer.from(asn1.toDer(node).getBytes(), 'binary'));
}
