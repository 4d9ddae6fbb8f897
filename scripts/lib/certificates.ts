// Certificates with elliptic keys, which take a millisecond to make. Forge signs only with RSA, so it just encodes here.
import { generateKeyPairSync, randomBytes, sign, X509Certificate } from 'node:crypto';
import { isIPv4 } from 'node:net';
import forge from 'node-forge';
import { DAY_MS } from '../../src/shared/units.ts';

const { asn1 } = forge;
const { Class, Type } = asn1;
type Asn1 = forge.asn1.Asn1;

/** Both as PEM. */
export interface Identity {
  key: string;
  cert: string;
}

const plain = (type: forge.asn1.Type, bytes: string) => asn1.create(Class.UNIVERSAL, type, false, bytes);
const tagged = (tag: number, value: string | Asn1[]) =>
  asn1.create(Class.CONTEXT_SPECIFIC, tag, Array.isArray(value), value);
const sequence = (...items: Asn1[]) => asn1.create(Class.UNIVERSAL, Type.SEQUENCE, true, items);
const oid = (id: string) => plain(Type.OID, asn1.oidToDer(id).getBytes());
const toDer = (value: Asn1) => Buffer.from(asn1.toDer(value).getBytes(), 'binary');

const VERSION_3 = tagged(0, [plain(Type.INTEGER, '\x02')]);
const ECDSA_WITH_SHA256 = sequence(oid('1.2.840.10045.4.3.2'));
const COMMON_NAME = oid('2.5.4.3');
const ALT_NAMES = oid('2.5.29.17');
const BASIC_CONSTRAINTS = oid('2.5.29.19');

const extension = (id: Asn1, items: Asn1[]) =>
  sequence(id, plain(Type.OCTETSTRING, asn1.toDer(sequence(...items)).getBytes()));
const inDays = (days: number) => plain(Type.UTCTIME, asn1.dateToUtcTime(new Date(Date.now() + days * DAY_MS)));
const altName = (name: string) =>
  isIPv4(name) ? tagged(7, String.fromCharCode(...name.split('.').map(Number))) : tagged(2, name);
const distinguishedName = (name: string) =>
  sequence(asn1.create(Class.UNIVERSAL, Type.SET, true, [sequence(COMMON_NAME, plain(Type.UTF8, name))]));

/** A certificate for host names and IPv4 addresses, signed by `issuer`; without one, self-signed and fit to be an issuer. */
export function issueCertificate(
  names: [string, ...string[]],
  issuer?: Identity,
  validDays = 1,
  isIssuer = !issuer,
): Identity {
  const pair = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const key = pair.privateKey.export({ type: 'pkcs8', format: 'pem' }).toString();
  const issuerName = issuer ? new X509Certificate(issuer.cert).subject.slice('CN='.length) : names[0];
  const extensions = sequence(
    extension(ALT_NAMES, names.map(altName)),
    extension(BASIC_CONSTRAINTS, isIssuer ? [plain(Type.BOOLEAN, '\xff')] : []),
  );
  // The fields are those of RFC 5280, section 4.1.
  const contents = sequence(
    VERSION_3,
    plain(Type.INTEGER, `\x01${randomBytes(8).toString('binary')}`),
    ECDSA_WITH_SHA256,
    distinguishedName(issuerName),
    sequence(inDays(-2), inDays(validDays)),
    distinguishedName(names[0]),
    asn1.fromDer(pair.publicKey.export({ type: 'spki', format: 'der' }).toString('binary')),
    tagged(3, [extensions]),
  );
  const signature = sign('sha256', toDer(contents), issuer?.key ?? key);
  const signed = sequence(contents, ECDSA_WITH_SHA256, plain(Type.BITSTRING, `\0${signature.toString('binary')}`));
  return { key, cert: new X509Certificate(toDer(signed)).toString() };
}
