// A UAK's private key as users hold it, with the `Id:` and `Expires:` lines that may follow it.
import { createHash, createPrivateKey, createPublicKey, type KeyObject, X509Certificate } from 'node:crypto';
import { codeOf } from '../failure.ts';
import { parseEnvelope } from '../net/envelope.ts';
import { Problem } from '../problem.ts';
import { holdsKey } from '../secrets.ts';
import { decodeBase64, decodeText, unquote } from '../text.ts';

/** What a file, a string or a command's output holds. */
export interface KeyFile {
  privateKey: KeyObject;
  id?: string;
  expiresAt?: number;
}

export interface Key extends KeyFile {
  id: string;
}

/** Fixed texts, so that no part of a key can end up in a message. */
const PROBLEMS = {
  empty: invalid('is empty', 'it should hold the private key of the UAK'),
  public: invalid('holds a public key', 'give the private key that belongs to it'),
  certificate: invalid(
    'holds a certificate',
    'give the private key of the UAK (a client certificate goes in ANKA_PROXY_CERT_FILE)',
  ),
  encrypted: invalid('holds an encrypted key', 'decrypt it with: openssl rsa -in KEY -out PLAIN'),
  notRsa: invalid('holds a key that is not RSA', 'TAP needs an RSA key'),
  openssh: invalid('holds an OpenSSH key', 'convert a copy with: ssh-keygen -p -N "" -m PEM -f COPY'),
  truncated: invalid('holds a truncated key', 'copy it again, whole'),
  failedReply: invalid('holds a server reply with no key in it', 'create the key again'),
  badId: invalid('has an Id: line that holds no id', 'write it as `Id: my-nodes`, on a line of its own'),
  twoIds: invalid('has Id: lines that differ', 'keep only the one that belongs to the key'),
  notText: invalid('is not text, nor a key in DER', 'save it as UTF-8'),
  unknown: invalid('is not a private key in a known form (PEM, DER, key string, base64 of PEM, create-key reply)'),
};

/** Makes the problem only when it is thrown, so that loading this file costs nothing. */
function invalid(problem: string, remedy?: string): () => Problem {
  return () => new Problem('invalid', problem, remedy);
}

const DER_SEQUENCE = 0x30;
const MAX_WRAPPINGS = 4;

/** A PEM that lacks its last line break has the next line joined to its armour. */
const FIELD = /(?:^|(?<=-----))[ \t]*(Id|Expires):(.*)$/gim;

type Field = { name: string; value: string };

/** Reads a key in any form. Its lines may stand inside a wrapping, as in base64 of a whole file, or outside it. */
export function parseKeyFile(input: Buffer): KeyFile {
  const fields: Field[] = [];
  let bytes = input;
  for (let depth = 0; depth < MAX_WRAPPINGS; depth++) {
    if (bytes[0] === DER_SEQUENCE) return { privateKey: fromDer(bytes), id: idIn(fields), expiresAt: expiryIn(fields) };
    const layer = splitFields(bytes);
    fields.push(...layer.fields);
    bytes = unwrap(layer.rest);
  }
  throw PROBLEMS.unknown();
}

/** PEM readers ignore what stands outside the armour, so other programs can use the file too. */
export function formatKeyFile(file: KeyFile): string {
  return file.privateKey.export({ type: 'pkcs1', format: 'pem' }) + formatFields(file);
}

export function formatFields({ id, expiresAt }: Omit<KeyFile, 'privateKey'>): string {
  const idLine = id ? `Id: ${id}\n` : '';
  return expiresAt ? `${idLine}Expires: ${new Date(expiresAt).toISOString()}\n` : idLine;
}

/** Names the outermost form of a key that `parseKeyFile` has accepted. */
export function formOf(input: Buffer): string {
  if (input[0] === DER_SEQUENCE) return 'DER';
  const text = splitFields(input).rest;
  if (parseEnvelope(text)) return 'create-key reply';
  if (text.includes('-----BEGIN')) return /BEGIN\s+RSA/.test(text) ? 'PKCS#1 PEM' : 'PKCS#8 PEM';
  return unwrap(text)[0] === DER_SEQUENCE ? 'key string' : 'base64 of PEM';
}

export function isSameKey(a: Key | undefined, b: Key | undefined): boolean {
  if (!a || !b) return a === b;
  return a.id === b.id && a.expiresAt === b.expiresAt && a.privateKey.equals(b.privateKey);
}

/** The SHA-256 of the public half as PKIX DER, which is what a server stores. */
export function fingerprint(key: KeyObject): string {
  return `SHA256:${createHash('sha256').update(publicDer(key)).digest('hex')}`;
}

export function publicDer(key: KeyObject): Buffer {
  return createPublicKey(key).export({ type: 'spki', format: 'der' });
}

function splitFields(bytes: Buffer): { fields: Field[]; rest: string } {
  const text = withLineBreaks(unquote(decodeText(bytes)));
  const fields = [...text.matchAll(FIELD)].map(([, name = '', value = '']) => ({
    name: name.toLowerCase(),
    value: unquote(value),
  }));
  return { fields, rest: text.replace(FIELD, '') };
}

/** A variable or a secret store may have turned every line break into `\n` or a space. */
function withLineBreaks(text: string): string {
  if (text.includes('\n') || parseEnvelope(text)) return text;
  return text.replace(/\\+[nr]| (?=Id:|Expires:|-----BEGIN)/gi, '\n');
}

function idIn(fields: Field[]): string | undefined {
  const [id, ...others] = fields.filter(({ name }) => name === 'id').map(({ value }) => value);
  if (id === undefined) return undefined;
  if (others.some((other) => other !== id)) throw PROBLEMS.twoIds();
  if (!/^\P{Cc}{1,255}$/u.test(id) || holdsKey(id)) throw PROBLEMS.badId();
  return id;
}

/** A date that cannot be read leaves the expiry unknown, which `status` reports. It is no reason to refuse a key. */
function expiryIn(fields: Field[]): number | undefined {
  const date = fields.findLast(({ name }) => name === 'expires')?.value ?? '';
  const time = /^\d{4}-\d\d-\d\d/.test(date) ? Date.parse(date) : 0;
  return time > 0 ? time : undefined;
}

/** Takes off one layer: a server's reply, PEM armour or base64. */
function unwrap(wrapped: string): Buffer {
  const envelope = parseEnvelope(wrapped);
  if (envelope) {
    if (typeof envelope.body !== 'string' || !envelope.body) throw PROBLEMS.failedReply();
    return Buffer.from(envelope.body);
  }
  const text = unquote(wrapped).replace(/\\+[nr]/g, '\n');
  if (!text.trim()) throw PROBLEMS.empty();
  if (text.includes('\0')) throw PROBLEMS.notText();
  const bytes = decodeBase64(text.includes('-----BEGIN') ? pemBody(text) : text);
  if (!bytes) throw /^(ssh|ecdsa)-\S+ AAAA/.test(text) ? PROBLEMS.public() : PROBLEMS.unknown();
  return bytes;
}

function pemBody(text: string): string {
  const blocks = [...text.matchAll(/-----BEGIN([A-Z\d\s]+)-----(.*?)-----END/gs)];
  const privateBlock = blocks.find(([, label]) => label?.includes('PRIVATE'));
  const [, label = '', body = ''] = privateBlock ?? blocks[0] ?? [];
  if (!body.trim() || (!privateBlock && text.includes('PRIVATE'))) throw PROBLEMS.truncated();
  if (label.includes('OPENSSH')) throw PROBLEMS.openssh();
  if (label.includes('ENCRYPTED') || body.includes('Proc-Type:')) throw PROBLEMS.encrypted();
  return body;
}

function fromDer(der: Buffer): KeyObject {
  const failures: string[] = [];
  const attempt = <T>(parse: () => T): T | undefined => {
    try {
      return parse();
    } catch (error) {
      failures.push(codeOf(error));
      return undefined;
    }
  };
  for (const type of ['pkcs8', 'pkcs1', 'sec1'] as const) {
    const key = attempt(() => createPrivateKey({ key: der, format: 'der', type }));
    if (key?.asymmetricKeyType === 'rsa') return key;
    if (key) throw PROBLEMS.notRsa();
  }
  if (failures.includes('ERR_MISSING_PASSPHRASE')) throw PROBLEMS.encrypted();
  if (attempt(() => new X509Certificate(der))) throw PROBLEMS.certificate();
  for (const type of ['spki', 'pkcs1'] as const) {
    if (attempt(() => createPublicKey({ key: der, format: 'der', type }))) throw PROBLEMS.public();
  }
  // 0x82 announces a two-byte length, as every RSA key of a usable size has.
  const isShort = der[1] === 0x82 && (der.length < 4 || der.length < 4 + der.readUInt16BE(2));
  throw isShort ? PROBLEMS.truncated() : PROBLEMS.unknown();
}
