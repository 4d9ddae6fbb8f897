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

/** Every message is a fixed text, so that no part of a key can end up in one. */
const invalid = (problem: string, remedy?: string) => new Problem('invalid', problem, remedy);
const publicOnly = () => invalid('holds a public key', 'give the private key that belongs to it');
const encrypted = () => invalid('holds an encrypted key', 'decrypt it with: openssl rsa -in KEY -out PLAIN');
const truncated = () => invalid('holds a truncated key', 'copy it again, whole');
const unknown = () =>
  invalid('is not a private key in a known form (PEM, DER, key string, base64 of PEM, create-key reply)');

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
  throw unknown();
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
  if (others.some((other) => other !== id))
    throw invalid('has Id: lines that differ', 'keep only the one that belongs to the key');
  if (!/^\P{Cc}{1,255}$/u.test(id) || holdsKey(id))
    throw invalid('has an Id: line that holds no id', 'write it as `Id: my-nodes`, on a line of its own');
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
    if (typeof envelope.body !== 'string' || !envelope.body)
      throw invalid('holds a server reply with no key in it', 'create the key again');
    return Buffer.from(envelope.body);
  }
  const text = unquote(wrapped).replace(/\\+[nr]/g, '\n');
  if (!text.trim()) throw invalid('is empty', 'it should hold the private key of the UAK');
  if (text.includes('\0')) throw invalid('is not text, nor a key in DER', 'save it as UTF-8');
  const bytes = decodeBase64(text.includes('-----BEGIN') ? pemBody(text) : text);
  if (!bytes) throw /^(ssh|ecdsa)-\S+ AAAA/.test(text) ? publicOnly() : unknown();
  return bytes;
}

function pemBody(text: string): string {
  const blocks = [...text.matchAll(/-----BEGIN([A-Z\d\s]+)-----(.*?)-----END/gs)];
  const privateBlock = blocks.find(([, label]) => label?.includes('PRIVATE'));
  const [, label = '', body = ''] = privateBlock ?? blocks[0] ?? [];
  if (!body.trim() || (!privateBlock && text.includes('PRIVATE'))) throw truncated();
  if (label.includes('OPENSSH'))
    throw invalid('holds an OpenSSH key', 'convert a copy with: ssh-keygen -p -N "" -m PEM -f COPY');
  if (label.includes('ENCRYPTED') || body.includes('Proc-Type:')) throw encrypted();
  return body;
}

function fromDer(key: Buffer): KeyObject {
  for (const type of ['pkcs8', 'pkcs1', 'sec1'] as const) {
    const privateKey = attempt(() => createPrivateKey({ key, format: 'der', type }));
    if (privateKey?.asymmetricKeyType === 'rsa') return privateKey;
    if (privateKey) throw invalid('holds a key that is not RSA', 'TAP needs an RSA key');
  }
  if (attempt(() => new X509Certificate(key))) {
    const remedy = 'give the private key of the UAK (a client certificate goes in ANKA_PROXY_CERT_FILE)';
    throw invalid('holds a certificate', remedy);
  }
  for (const type of ['spki', 'pkcs1'] as const) {
    if (attempt(() => createPublicKey({ key, format: 'der', type }))) throw publicOnly();
  }
  // 0x82 announces a two-byte length, as every RSA key of a usable size has.
  const isShort = key[1] === 0x82 && (key.length < 4 || key.length < 4 + key.readUInt16BE(2));
  throw isShort ? truncated() : unknown();
}

/** Returns nothing for bytes of another form. */
function attempt<T>(parse: () => T): T | undefined {
  try {
    return parse();
  } catch (error) {
    if (codeOf(error) === 'ERR_MISSING_PASSPHRASE') throw encrypted();
    return undefined;
  }
}
