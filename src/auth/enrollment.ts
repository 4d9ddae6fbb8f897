import type { KeyObject } from 'node:crypto';
import { Failure } from '../failure.ts';
import type { Endpoint } from '../net/endpoint.ts';
import { parseEnvelope } from '../net/envelope.ts';
import { findInListing } from './key-expiry.ts';
import { KEYS_PATH, Login, rootAuthorization, type Service } from './login.ts';
import { publicDer } from './private-key.ts';
import { quoteServer } from './quote.ts';

export interface Application {
  id: string;
  key: KeyObject;
  ttlMs: number;
  groups: string[];
  rootToken: string;
}

export type Enrollment =
  | { state: 'works'; expiresAt?: number }
  | { state: 'taken' | 'not registered' | 'possibly registered' | 'registered, but does not work'; why: string };

/** Undefined if the server has no such key, or does not tell. */
export async function lookUpKey(
  service: Service,
  endpoint: Endpoint,
  id: string,
  rootToken: string,
): Promise<ReturnType<typeof findInListing>> {
  const call = {
    path: `${KEYS_PATH[service]}?id=${encodeURIComponent(id)}`,
    authorization: rootAuthorization(rootToken),
  };
  return findInListing((await endpoint.call(call).catch(() => undefined))?.text ?? '', id);
}

/** Registers a key's public half with one server, and proves it by a handshake. Harmless to repeat. */
export async function enroll(service: Service, endpoint: Endpoint, application: Application): Promise<Enrollment> {
  const { id, key, ttlMs, rootToken } = application;
  const login = new Login(service, endpoint, { kind: 'key', id, key: async () => key });
  const statedExpiry = async () => (await lookUpKey(service, endpoint, id, rootToken))?.expiresAt;

  // Servers may share their keys, and an earlier attempt may have got this far.
  const worksAlready = (await whyLoginFails(login)) === undefined;
  if (worksAlready) return { state: 'works', expiresAt: await statedExpiry() };

  const refusal = await register(service, endpoint, application).catch(unanswered);
  if (refusal) return refusal;

  const why = await whyLoginFails(login);
  if (why) return { state: 'registered, but does not work', why };
  return { state: 'works', expiresAt: (await statedExpiry()) ?? Date.now() + ttlMs };
}

async function whyLoginFails(login: Login): Promise<string | undefined> {
  try {
    const { method } = await login.open();
    return method === 'key' ? undefined : 'authentication is off on this server';
  } catch (error) {
    return Failure.from(error).message;
  }
}

/** Resolves with nothing if the server has taken the key. */
async function register(
  service: Service,
  endpoint: Endpoint,
  { id, key, ttlMs, groups, rootToken }: Application,
): Promise<Enrollment | undefined> {
  const json = {
    id,
    ttl: Math.round(ttlMs / 1000),
    groups: groups.filter(Boolean),
    publicKey: publicDer(key).toString('base64'),
  };
  const authorization = rootAuthorization(rootToken);
  const { status, text } = await endpoint.call({ path: KEYS_PATH[service], json, authorization });
  const envelope = parseEnvelope(text);
  if (status < 300 && envelope?.status === 'OK') return undefined;
  if (status === 401 || status === 403)
    return { state: 'not registered', why: 'it refused the root token; correct ANKA_ROOT_TOKEN' };

  const said = envelope ? quoteServer(text, [rootToken]) : '';
  const why = said ? `HTTP ${status}: ${said}` : `HTTP ${status}`;
  if (status >= 500) return { state: 'possibly registered', why };
  if (status === 409 || (await lookUpKey(service, endpoint, id, rootToken)))
    return { state: 'taken', why: 'another key has that id, and an id cannot be given a new one' };
  return { state: 'not registered', why };
}

/** Once there was a connection, the server may have acted on the request. */
function unanswered(error: unknown): Enrollment {
  const { code, message } = Failure.from(error);
  const wasSent = code !== 'unreachable' && code !== 'tls';
  return { state: wasSent ? 'possibly registered' : 'not registered', why: message };
}
