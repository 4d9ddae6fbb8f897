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
export async function enroll(
  service: Service,
  endpoint: Endpoint,
  { id, key, ttlMs, groups, rootToken }: Application,
): Promise<Enrollment> {
  const login = new Login(service, endpoint, { kind: 'key', id, key: async () => key });
  const prove = () =>
    login.open().then(
      ({ method }) => (method === 'key' ? undefined : 'authentication is off on this server'),
      (error: unknown) => Failure.from(error).message,
    );
  const lookUp = () => lookUpKey(service, endpoint, id, rootToken);
  // Servers may share their keys, and an earlier attempt may have got this far.
  if (!(await prove())) return { state: 'works', expiresAt: (await lookUp())?.expiresAt };

  try {
    const json = {
      id,
      ttl: Math.round(ttlMs / 1000),
      groups: groups.filter(Boolean),
      publicKey: publicDer(key).toString('base64'),
    };
    const { status, text } = await endpoint.call({
      path: KEYS_PATH[service],
      json,
      authorization: rootAuthorization(rootToken),
    });
    const envelope = parseEnvelope(text);
    if (status === 401 || status === 403)
      return { state: 'not registered', why: 'it refused the root token; correct ANKA_ROOT_TOKEN' };
    if (status >= 300 || envelope?.status !== 'OK') {
      if (status === 409 || (status < 500 && (await lookUp())))
        return { state: 'taken', why: 'another key has that id, and an id cannot be given a new one' };
      const said = envelope && quoteServer(text, [rootToken]);
      return {
        state: status >= 500 ? 'possibly registered' : 'not registered',
        why: `HTTP ${status}${said ? `: ${said}` : ''}`,
      };
    }
  } catch (error) {
    const { code, message } = Failure.from(error);
    return { state: code === 'unreachable' || code === 'tls' ? 'not registered' : 'possibly registered', why: message };
  }
  const why = await prove();
  if (why) return { state: 'registered, but does not work', why };
  return { state: 'works', expiresAt: (await lookUp())?.expiresAt ?? Date.now() + ttlMs };
}
