// Anka's Token Authentication Protocol: hand, decrypt, shake.
import { constants, type KeyObject, privateDecrypt } from 'node:crypto';
import { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import type { Endpoint, SmallReply } from '../net/endpoint.ts';
import { retryAfterMs } from '../net/endpoint.ts';
import { isObject, parseObject } from '../net/envelope.ts';
import { WANTS_CERTIFICATE } from '../net/explain.ts';
import { hideSecrets, rememberSessionSecrets } from '../secrets.ts';
import { decodeBase64, printable, unquote } from '../text.ts';
import { formatBytes } from '../units.ts';
import { MOST_QUOTED, quoteServer } from './quote.ts';

/** One block of a 1024-bit key. Anything shorter is a word that happens to be valid base64. */
const MIN_CHALLENGE_BYTES = 128;

/** The statuses with which a server could say that it does not know an id. */
const ID_REFUSALS = [200, 400, 401, 403, 404, 410, 422];

const CHECK_URL = 'check that the URL leads to Anka itself';

export async function hand(server: Endpoint, id: string): Promise<Buffer> {
  const reply = await call(server, 'hand', { id });
  const challenge = reply.status < 300 && !reply.truncated ? decodeBase64(unquote(reply.text)) : undefined;
  if (challenge && challenge.length >= MIN_CHALLENGE_BYTES) return challenge;
  throw whyNoChallenge(server.name, id, reply);
}

export function decrypt(challenge: Buffer, id: string, key: KeyObject): string {
  try {
    return privateDecrypt({ key, padding: constants.RSA_PKCS1_OAEP_PADDING, oaepHash: 'sha256' }, challenge).toString();
  } catch {
    const remedy = 'use the private key that was made for that id, or unset ANKA_API_KEY_ID if the key has an Id: line';
    throw new Failure('wrong-key', `this key does not match id ${id}`, remedy);
  }
}

/** Returns the value of the Authorization header. */
export async function shake(server: Endpoint, id: string, secret: string): Promise<string> {
  rememberSessionSecrets(secret);
  const reply = await call(server, 'shake', { id, secret });
  const session = parseObject(reply.text) ?? parseObject(decodeBase64(unquote(reply.text))?.toString() ?? '');
  if (reply.status < 300 && isObject(session?.data)) return authorizationOf(session.data);
  // The reply is not quoted, because it may repeat the secret.
  throw new Failure(
    'shake-refused',
    `${server.name} gave no session for id ${id} (HTTP ${reply.status})`,
    'if this lasts, check that servers behind one load balancer run Anka 1.39.0 or later',
  );
}

function authorizationOf(session: Record<string, unknown>): string {
  const credential = Buffer.from(JSON.stringify(session)).toString('base64');
  const parts = [session.token, session.sessionId].filter((part) => typeof part === 'string');
  rememberSessionSecrets(credential, ...parts);
  return `Bearer ${credential}`;
}

/** Throws if the reply comes from something in front of Anka instead of from Anka. */
export function assertServing({ name, url }: Endpoint, { status, headers, text }: SmallReply): void {
  if (isGatewayError(status)) {
    const remedy = 'check the server behind its load balancer';
    throw withRetryAfter(new Failure('unavailable', `${name} is unavailable (HTTP ${status})`, remedy), headers);
  }
  if (status === 400 && url.protocol === 'http:' && /HTTP request.*HTTPS/i.test(text)) {
    throw new Failure('wrong-scheme', `${name} is an HTTPS port`, 'begin its URL with https://');
  }
  if (status === 400 && /SSL certificate/i.test(text)) {
    throw new Failure('tls', `${name} ${WANTS_CERTIFICATE[0]}`, WANTS_CERTIFICATE[1]);
  }
}

export function withRetryAfter(failure: Failure, headers: SmallReply['headers']): Failure {
  return Object.assign(failure, { retryAfterMs: retryAfterMs(headers) });
}

/** Throws for the replies that say nothing about the key. */
async function call(server: Endpoint, step: 'hand' | 'shake', json: object): Promise<SmallReply> {
  const reply = await server.call({ path: `/tap/v1/${step}`, json });
  assertServing(server, reply);
  const { name } = server;
  const { status, headers } = reply;
  const what = `the TAP ${step} (HTTP ${status})`;
  if (status === 429) {
    const remedy = 'it is tried again; if this lasts, raise the rate limit of the server or its gateway';
    throw withRetryAfter(new Failure('throttled', `${name} throttled ${what}`, remedy), headers);
  }
  if (status === 408 || (status >= 500 && status !== 501))
    throw new Failure('server-error', `${name} had an error of its own in ${what}`, "see the server's log");
  if (status === 407) {
    const remedy = 'set ANKA_PROXY_EGRESS_PROXY to that proxy, with its user name and password';
    throw new Failure('not-anka', `a proxy before ${name} wants a login for ${what}`, remedy);
  }
  if (status >= 300 && status < 400) throw redirected(server, what, headers.location);
  return reply;
}

function redirected({ name, url }: Endpoint, what: string, location?: string): Failure {
  const target = location && URL.canParse(location, url.href) ? new URL(location, url) : undefined;
  // Without the query, in which a sign-in page may carry a token.
  const where = target
    ? hideSecrets(target.origin + target.pathname, { evenWords: true }).slice(0, MOST_QUOTED)
    : 'nowhere';
  const base = /^(.*)\/tap\/v1\/\w+$/.exec(where)?.[1];
  const remedy = base && base !== name ? `use ${base} as the server's URL` : CHECK_URL;
  return new Failure('not-anka', `${name} answered ${what} with a redirect to ${where}`, remedy);
}

export function isGatewayError(status: number | undefined): boolean {
  return status === 502 || status === 503 || status === 504;
}

/** How Anka refuses an id is not published, so any reply that is not something else counts as that. */
function whyNoChallenge(server: string, id: string, { status, text, truncated }: SmallReply): Failure {
  const isPage = /^\s*</.test(text);
  const said = isPage ? '' : printable(quoteServer(text));
  const detail = `HTTP ${status}${said ? `: ${said}` : ''}`;
  const notAnka = (what: string) =>
    new Failure('not-anka', `${server} answered the TAP hand with ${what} (HTTP ${status})`, CHECK_URL);

  const lacksRoute = [404, 405, 501].includes(status) || said === 'Authentication Required';
  if (lacksRoute && !/\b(api ?key|key|id|uak|user)\b/i.test(said)) {
    const remedy = 'set ANKA_ENABLE_API_KEYS on the server, or correct the URL';
    return new Failure('no-tap', `TAP is not enabled on ${server} (${detail})`, remedy);
  }
  if (truncated) return notAnka(`more than ${formatBytes(LIMITS.smallReplyBytes)}`);
  if (isPage) return notAnka('an HTML page');
  if (status === 200 && !text.trim()) return notAnka('an empty reply');
  if (!ID_REFUSALS.includes(status)) return notAnka(said ? `"${said}"` : 'an error');
  const remedy = 'the id is probably unknown or expired there; correct it, or enroll a new key';
  return new Failure('unknown-id', `${server} refused id ${id} (${detail})`, remedy);
}
