import { KeyCredential } from '../../shared/auth/credential.ts';
import { findInListing } from '../../shared/auth/key-expiry.ts';
import { KEYS_PATH, Login, rootAuthorization, type Service } from '../../shared/auth/login.ts';
import { type Key, publicDer } from '../../shared/auth/private-key.ts';
import { quoteServer } from '../../shared/auth/quote.ts';
import { hand } from '../../shared/auth/tap.ts';
import { Failure } from '../../shared/failure.ts';
import { Endpoint } from '../../shared/net/endpoint.ts';
import { parseEnvelope } from '../../shared/net/envelope.ts';
import { readNetwork } from '../../shared/settings/network.ts';
import { readServers } from '../../shared/settings/settings.ts';
import type { SettingsReader } from '../../shared/settings/sources.ts';

export type Registration =
  | { state: 'works'; expiresAt?: number }
  | { state: 'taken' | 'not registered' | 'possibly registered' | 'registered, but does not work'; why: string };

export const TAKEN = { state: 'taken', why: 'another key has that id, and an id cannot be given a new one' } as const;

export const TOKEN_REFUSED = 'it refused the root token; correct ANKA_ROOT_TOKEN';

/** What a server's list of keys says of one id. `unknown` means that it has not answered with such a list. */
type Listing =
  | { state: 'listed'; expiresAt?: number; groups: string[] }
  | { state: 'unreachable'; why: string }
  | { state: 'absent' | 'unknown' | 'token refused' };

/** One for every server that the settings name. Throws if the settings will not do. */
export async function readRegistrars(reader: SettingsReader): Promise<Registrar[]> {
  const services = readServers(reader);
  const network = await readNetwork(reader);
  const rootToken = reader.get('ANKA_ROOT_TOKEN') ?? '';
  if (!reader.values.ANKA_ROOT_TOKEN) {
    const remedy = 'export the root token, and give sudo --preserve-env=ANKA_ROOT_TOKEN';
    reader.refuse('not-set', 'ANKA_ROOT_TOKEN is not set', remedy);
  }
  reader.throwProblems();
  return services.flatMap(({ service, urls }) =>
    urls.map((url) => new Registrar(service, new Endpoint(url, network), rootToken)),
  );
}

/** Manages the keys of one server, with the root token. */
export class Registrar {
  readonly #rootToken: string;

  constructor(
    readonly service: Service,
    readonly endpoint: Endpoint,
    rootToken: string,
  ) {
    this.#rootToken = rootToken;
  }

  async lookUp(id: string): Promise<Listing> {
    const reply = await this.#call(`?id=${encodeURIComponent(id)}`).catch(Failure.from);
    if (reply instanceof Failure) return { state: 'unreachable', why: reply.message };
    if (reply.status === 401 || reply.status === 403) return { state: 'token refused' };
    const entry = findInListing(reply.text, id);
    if (entry) return { state: 'listed', ...entry };
    return { state: parseEnvelope(reply.text)?.status === 'OK' ? 'absent' : 'unknown' };
  }

  /** Whether the key can log in. Throws if the server cannot be asked now. */
  accepts(key: Key): Promise<boolean> {
    return succeeds(this.#logIn(key));
  }

  /**
   * Whether another key than `ownKey` has this id. Nobody knows what a server does with a second key under one id. If it replaced the
   * first, every node that uses that would be locked out. Throws if the server cannot be asked now.
   */
  async isTaken(id: string, ownKey?: Key): Promise<boolean> {
    const { state } = await this.lookUp(id);
    if (state === 'absent') return false;
    // Only an id that exists gets a challenge.
    const exists = state === 'listed' || (await succeeds(hand(this.endpoint, id)));
    if (!exists || !ownKey) return exists;
    return !(await this.accepts(ownKey));
  }

  /** Registers a key's public half, and proves it by a handshake. Harmless to repeat. */
  async register(key: Key, ttlMs: number, groups: string[]): Promise<Registration> {
    // Servers may share their keys, and an earlier attempt may have got this far.
    const worksAlready = (await this.#whyLoginFails(key)) === undefined;
    if (worksAlready) return { state: 'works', expiresAt: await this.#expiryOf(key) };

    try {
      if (await this.isTaken(key.id, key)) return TAKEN;
    } catch (error) {
      return { state: 'not registered', why: Failure.from(error).message };
    }

    const refusal = await this.#create(key, ttlMs, groups).catch(unanswered);
    if (refusal) return refusal;

    const why = await this.#whyLoginFails(key);
    if (why) return { state: 'registered, but does not work', why };
    return { state: 'works', expiresAt: (await this.#expiryOf(key)) ?? Date.now() + ttlMs };
  }

  /** Resolves with nothing if the server has taken the key. */
  async #create({ id, privateKey }: Key, ttlMs: number, groups: string[]): Promise<Registration | undefined> {
    const publicKey = publicDer(privateKey).toString('base64');
    const json = { id, ttl: Math.round(ttlMs / 1000), groups: groups.filter(Boolean), publicKey };
    const { status, text } = await this.#call('', json);
    const envelope = parseEnvelope(text);
    if (status < 300 && envelope?.status === 'OK') return undefined;
    if (status === 401 || status === 403) return { state: 'not registered', why: TOKEN_REFUSED };

    const said = envelope ? quoteServer(text, [this.#rootToken]) : '';
    const why = said ? `HTTP ${status}: ${said}` : `HTTP ${status}`;
    if (status >= 500) return { state: 'possibly registered', why };
    if (status === 409 || (await this.lookUp(id)).state === 'listed') return TAKEN;
    return { state: 'not registered', why };
  }

  async #expiryOf({ id }: Key): Promise<number | undefined> {
    const listing = await this.lookUp(id);
    return listing.state === 'listed' ? listing.expiresAt : undefined;
  }

  #whyLoginFails(key: Key): Promise<string | undefined> {
    return this.#logIn(key).then(
      ({ method }) => (method === 'key' ? undefined : 'authentication is off on this server'),
      (error) => Failure.from(error).message,
    );
  }

  #logIn(key: Key) {
    return new Login(this.service, this.endpoint, new KeyCredential(key)).open();
  }

  #call(query: string, json?: object) {
    const authorization = rootAuthorization(this.#rootToken);
    return this.endpoint.call({ path: KEYS_PATH[this.service] + query, json, authorization });
  }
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

/** Once there was a connection, the server may have acted on the request. */
function unanswered(error: unknown): Registration {
  const { code, message } = Failure.from(error);
  const wasSent = code !== 'unreachable' && code !== 'tls';
  return { state: wasSent ? 'possibly registered' : 'not registered', why: message };
}
