// Anka's Token Authentication Protocol: hand, decrypt, shake.
import { constants, type KeyObject, privateDecrypt } from 'node:crypto';
import { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import type { Endpoint, SmallReply } from '../net/endpoint.ts';
import { isObject, parseEnvelope, parseObject } from '../net/envelope.ts';
import { decodeBase64, printable, unquote } from '../text.ts';
import { formatBytes } from '../units.ts';

/** One block of a 1024-bit key. Anything shorter is a word that happens to be valid base64. */
const MIN_CHALLENGE_BYTES = 128;

export async function hand(server: Endpoint, id: string, timeoutMs?: number): Promise<Buffer> {
  const reply = await server.call({ path: '/tap/v1/hand', json: { id }, timeoutMs });
  assertServing(server, reply);
  const challenge = reply.status < 300 && !reply.truncated ? decodeBase64(unquote(reply.text)) : undefined;
  if (challenge && challenge.length >= MIN_CHALLENGE_BYTES) return challenge;
  throw whyNoChallenge(server.name, id, reply);
}

export function decrypt(challenge: Buffer, id: string, key: KeyObject): string {
  try {
    return privateDecrypt({ key, padding: constants.RSA_PKCS1_OAEP_PADDING, oaepHash: 'sha256' }, challenge).toString();
  } catch {
    throw new Failure('wrong-key', `this key does not match id ${id}`, 'use the private key that was made for that id');
  }
}

/** Returns the value of the Authorization header. */
export async function shake(server: Endpoint, id: string, secret: string, timeoutMs?: number): Promise<string> {
  const reply = await server.call({ path: '/tap/v1/shake', json: { id, secret }, timeoutMs });
  assertServing(server, reply);
  const session = parseObject(reply.text) ?? parseObject(decodeBase64(unquote(reply.text))?.toString() ?? '');
  if (reply.status < 300 && isObject(session?.data)) {
    return `Bearer ${Buffer.from(JSON.stringify(session.data)).toString('base64')}`;
  }
  // The reply is not quoted, because it may repeat the secret.
  throw new Failure(
    'shake-refused',
    `${server.name} gave no session for id ${id} (HTTP ${reply.status})`,
    'if this lasts, check that servers behind one load balancer run Anka 1.39.0 or later',
  );
}

/** Throws if the reply comes from something in front of Anka instead of from Anka. */
export function assertServing({ name, url }: Endpoint, { status, text }: SmallReply): void {
  if (isGatewayError(status)) {
    throw new Failure(
      'unavailable',
      `${name} is unavailable (HTTP ${status})`,
      'check the server behind its load balancer',
    );
  }
  if (status === 400 && url.protocol === 'http:' && /HTTP request.*HTTPS/i.test(text)) {
    throw new Failure('wrong-scheme', `${name} is an HTTPS port`, 'begin its URL with https://');
  }
  if (status === 400 && /SSL certificate/i.test(text)) {
    const remedy = 'set ANKA_PROXY_CERT_FILE and ANKA_PROXY_CERT_KEY_FILE, or ANKA_PROXY_KEYSTORE_FILE';
    throw new Failure('tls', `${name} wants a client certificate that it trusts`, remedy);
  }
}

export function isGatewayError(status: number | undefined): boolean {
  return status === 502 || status === 503 || status === 504;
}

/** How Anka refuses an id is not published, so any reply that is not something else counts as that. */
function whyNoChallenge(server: string, id: string, { status, text, truncated }: SmallReply): Failure {
  const isPage = /^\s*</.test(text);
  const said = isPage ? '' : printable(parseEnvelope(text)?.message ?? text.trim().slice(0, 200));
  const detail = `HTTP ${status}${said ? `: ${said}` : ''}`;
  const notAnka = (what: string) =>
    new Failure(
      'not-anka',
      `${server} answered the TAP hand with ${what} (HTTP ${status})`,
      'check that the URL leads to Anka itself',
    );

  const lacksRoute = [404, 405, 501].includes(status) || said === 'Authentication Required';
  if (lacksRoute && !/\b(api ?key|key|id|uak|user)\b/i.test(said)) {
    const remedy = 'set ANKA_ENABLE_API_KEYS on the server, or correct the URL';
    return new Failure('no-tap', `TAP is not enabled on ${server} (${detail})`, remedy);
  }
  if (truncated) return notAnka(`more than ${formatBytes(LIMITS.smallReplyBytes)}`);
  if (status >= 300 && status < 400) return notAnka('a redirect');
  if (isPage) return notAnka('an HTML page');
  if (status === 200 && !text.trim()) return notAnka('an empty reply');
  const remedy = 'the id is probably unknown or expired there; correct it, or enroll a new key';
  return new Failure('unknown-id', `${server} refused id ${id} (${detail})`, remedy);
}
