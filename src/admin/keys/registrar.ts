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

  /** Throws if the server cannot be asked now. */
  async holderOf(id: string, ownKey?: Key): Promise<'nobody' | 'own key' | 'another key'> {
    const { state } = await this.lookUp(id);
    if (state === 'absent') return 'nobody';
    // Only an id that exists gets a challenge.
    if (state !== 'listed' && !(await succeeds(hand(this.endpoint, id)))) return 'nobody';
    return ownKey && (await this.accepts(ownKey)) ? 'own key' : 'another key';
  }

  /** Registers a key's public half, and proves it by a handshake. Harmless to repeat. */
  async register(key: Key, ttlMs: number, groups: string[]): Promise<Registration> {
    const holder = await this.holderOf(key.id, key).catch(Failure.from);
    if (holder instanceof Failure) return { state: 'not registered', why: holder.message };
    // Nobody knows what a server does with a second key under one id. Replacing the first would lock its nodes out.
    if (holder === 'another key') return TAKEN;
    // Servers may share their keys, and an earlier attempt may have got this far.
    const isNew = holder === 'nobody';
    const refusal = isNew && (await this.#create(key, ttlMs, groups).catch(unanswered));
    if (refusal) return refusal;

    const auth = await this.#logIn(key).catch(Failure.from);
    const state = 'registered, but does not work';
    if (auth instanceof Failure) return { state, why: auth.message };
    if (auth.method !== 'key') return { state, why: 'authentication is off on this server' };
    const listing = await this.lookUp(key.id);
    const listedExpiry = listing.state === 'listed' ? listing.expiresAt : undefined;
    return { state: 'works', expiresAt: listedExpiry ?? (isNew ? Date.now() + ttlMs : undefined) };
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
