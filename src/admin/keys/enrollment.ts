import type { KeyObject } from 'node:crypto';
import { KeyCredential } from '../../shared/auth/credential.ts';
import { findInListing } from '../../shared/auth/key-expiry.ts';
import { KEYS_PATH, Login, rootAuthorization, type Service } from '../../shared/auth/login.ts';
import { publicDer } from '../../shared/auth/private-key.ts';
import { quoteServer } from '../../shared/auth/quote.ts';
import { hand } from '../../shared/auth/tap.ts';
import { Failure } from '../../shared/failure.ts';
import type { Endpoint } from '../../shared/net/endpoint.ts';
import { parseEnvelope } from '../../shared/net/envelope.ts';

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

export const TAKEN = { state: 'taken', why: 'another key has that id, and an id cannot be given a new one' } as const;

export const TOKEN_REFUSED = 'it refused the root token; correct ANKA_ROOT_TOKEN';

/** What a server's list of keys says of one id. `untold` means that it has not answered with such a list. */
export type Listing =
  | { state: 'listed'; expiresAt?: number; groups: string[] }
  | { state: 'unreachable'; why: string }
  | { state: 'absent' | 'untold' | 'token refused' };

export async function lookUpKey(service: Service, endpoint: Endpoint, id: string, rootToken: string): Promise<Listing> {
  const path = `${KEYS_PATH[service]}?id=${encodeURIComponent(id)}`;
  const reply = await endpoint.call({ path, authorization: rootAuthorization(rootToken) }).catch(Failure.from);
  if (reply instanceof Failure) return { state: 'unreachable', why: reply.message };
  if (reply.status === 401 || reply.status === 403) return { state: 'token refused' };
  const entry = findInListing(reply.text, id);
  if (entry) return { state: 'listed', ...entry };
  return { state: parseEnvelope(reply.text)?.status === 'OK' ? 'absent' : 'untold' };
}

/**
 * Whether another key than `key` has this id. Nobody knows what a server does with a second key under one id. If it
 * replaced the first, every node that uses that would be locked out. Throws if the server cannot be asked now.
 */
export async function isIdTaken(
  service: Service,
  endpoint: Endpoint,
  { id, key, rootToken }: { id: string; key?: KeyObject; rootToken: string },
): Promise<boolean> {
  const { state } = await lookUpKey(service, endpoint, id, rootToken);
  if (state === 'absent') return false;
  // Only an id that exists gets a challenge.
  const exists = state === 'listed' || (await succeeds(hand(endpoint, id)));
  if (!exists || !key) return exists;
  return !(await succeeds(new Login(service, endpoint, new KeyCredential({ id, privateKey: key })).open()));
}

/** False if the server has refused, and throws if it is down. */
async function succeeds(call: Promise<unknown>): Promise<boolean> {
  try {
    await call;
    return true;
  } catch (error) {
    if (Failure.from(error).isTransient) throw error;
    return false;
  }
}

/** Registers a key's public half with one server, and proves it by a handshake. Harmless to repeat. */
export async function enroll(service: Service, endpoint: Endpoint, application: Application): Promise<Enrollment> {
  const { id, key, ttlMs, rootToken } = application;
  const login = new Login(service, endpoint, new KeyCredential({ id, privateKey: key }));
  const statedExpiry = async () => {
    const listing = await lookUpKey(service, endpoint, id, rootToken);
    return listing.state === 'listed' ? listing.expiresAt : undefined;
  };

  // Servers may share their keys, and an earlier attempt may have got this far.
  const worksAlready = (await whyLoginFails(login)) === undefined;
  if (worksAlready) return { state: 'works', expiresAt: await statedExpiry() };

  try {
    if (await isIdTaken(service, endpoint, application)) return TAKEN;
  } catch (error) {
    return { state: 'not registered', why: Failure.from(error).message };
  }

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
  if (status === 401 || status === 403) return { state: 'not registered', why: TOKEN_REFUSED };

  const said = envelope ? quoteServer(text, [rootToken]) : '';
  const why = said ? `HTTP ${status}: ${said}` : `HTTP ${status}`;
  if (status >= 500) return { state: 'possibly registered', why };
  if (status === 409 || (await lookUpKey(service, endpoint, id, rootToken)).state === 'listed') return TAKEN;
  return { state: 'not registered', why };
}

/** Once there was a connection, the server may have acted on the request. */
function unanswered(error: unknown): Enrollment {
  const { code, message } = Failure.from(error);
  const wasSent = code !== 'unreachable' && code !== 'tls';
  return { state: wasSent ? 'possibly registered' : 'not registered', why: message };
}
