import { Failure, type FailureCode } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import type { Endpoint, SmallReply } from '../net/endpoint.ts';
import { isEnvelope } from '../net/envelope.ts';
import type { Credential } from './credential.ts';
import { findInListing } from './key-expiry.ts';
import type { Key } from './private-key.ts';
import { assertServing, decrypt, hand, shake, withRetryAfter } from './tap.ts';

export type Service = 'registry' | 'controller';

/** The credential as a request presents it. `none` means that the server has authentication off. */
export interface Authorization {
  method: Credential['kind'] | 'none';
  authorization?: string;
}

export const STATUS_PATH: Record<Service, string> = { registry: '/registry/status', controller: '/api/v1/status' };

/** Harmless routes for when the status route is broken or closed. Even a 403 there shows that Anka is up. */
const LISTING_PATH: Record<Service, string> = { registry: '/registry/vm', controller: '/api/v1/group' };

export const KEYS_PATH: Record<Service, string> = { registry: '/v1/apikey', controller: '/api/v1/apikey' };

export function rootAuthorization(token: string): string {
  return `Basic ${Buffer.from(`root:${token}`).toString('base64')}`;
}

/** What a reply says about an authorization. `unknown` means that Anka answered, but neither took nor refused it. */
type Verdict = 'accepted' | 'rejected' | 'unknown';

/** After these, another route may still work. */
const FAULTS_OF_ONE_ROUTE: FailureCode[] = ['unavailable', 'broken'];

const REFUSALS = {
  key: {
    what: 'the session that it had just issued',
    remedy: 'servers behind one load balancer need Anka 1.39.0 or later',
  },
  'root-token': { what: 'the root token', remedy: 'correct ANKA_ROOT_TOKEN' },
  certificate: { what: 'the client certificate', remedy: "check that the server's CA signed it, or configure a UAK" },
};

/** One credential at one server. */
export class Login {
  #listedExpiry?: number;
  #isStatusOpen?: boolean;
  #hasAnswered = false;
  /** For a while after the status route has timed out, health checks start with the other route. */
  #statusHangsUntil = 0;

  constructor(
    readonly service: Service,
    readonly endpoint: Endpoint,
    readonly credential: Credential,
    /** Equal for two that log in alike. */
    readonly identity?: string,
  ) {}

  /** Unset for another kind of credential, and until a key command has given the key. */
  get key(): Key | undefined {
    return this.credential.kind === 'key' ? this.credential.loaded : undefined;
  }

  /** Its key command has yet to give a key. */
  get lacksKey(): boolean {
    return this.credential.kind === 'key' && !this.key;
  }

  /** When the key expires, by the server's word or else by its `Expires:` line. */
  get expiresAt(): number | undefined {
    return this.#listedExpiry ?? this.key?.expiresAt;
  }

  /** Returns an authorization that the server has just accepted. */
  async open(): Promise<Authorization> {
    const auth = await this.#obtain();
    if (await this.accepts(auth)) return auth;
    throw this.refusal();
  }

  /** The health check: whether the server takes `auth`. Throws unless it is Anka itself that answers. */
  async accepts(auth: Authorization): Promise<boolean> {
    const startsWithListing = performance.now() < this.#statusHangsUntil;
    const first = await this.#ask(auth, startsWithListing ? LISTING_PATH : STATUS_PATH).catch(Failure.from);
    if (first === 'accepted' || first === 'rejected') return first === 'accepted';
    if (first instanceof Failure && !FAULTS_OF_ONE_ROUTE.includes(first.code)) {
      // Nobody should sit through two timeouts, so the next check starts with the other route.
      if (first.code === 'silent')
        this.#statusHangsUntil = startsWithListing ? 0 : performance.now() + LIMITS.slownessMemoryMs;
      throw first;
    }
    const second = await this.#ask(auth, startsWithListing ? STATUS_PATH : LISTING_PATH).catch(Failure.from);
    if (first instanceof Failure && second instanceof Failure) throw first;
    return second !== 'rejected';
  }

  async status({ authorization }: Authorization, path = STATUS_PATH[this.service]): Promise<SmallReply> {
    const reply = await this.endpoint.call({ path, authorization });
    assertServing(this.endpoint, reply);
    return reply;
  }

  /** Many servers show keys only to root, so not being told is no error. */
  async learnExpiry({ method, authorization }: Authorization): Promise<void> {
    const { key, endpoint, service } = this;
    if (!key || method !== 'key') return;
    const path = `${KEYS_PATH[service]}?id=${encodeURIComponent(key.id)}`;
    const reply = await endpoint.call({ path, authorization, isAside: true }).catch(() => undefined);
    this.#listedExpiry = findInListing(reply?.text ?? '', key.id)?.expiresAt ?? this.#listedExpiry;
  }

  /** Whether the status route needs no credential. If so, it cannot test a session. */
  async isStatusOpen(): Promise<boolean> {
    this.#isStatusOpen ??= (await this.status({ method: 'none' })).status === 200;
    return this.#isStatusOpen;
  }

  /** Whether a failed hand only means that the server asks nobody for a credential. */
  async isOpenToAll(handError: unknown): Promise<boolean> {
    return Failure.from(handError).code === 'no-tap' && (await this.status({ method: 'none' })).status === 200;
  }

  refusal(): Failure {
    const { what, remedy } = REFUSALS[this.credential.kind];
    return new Failure('credential-refused', `${this.endpoint.name} does not accept ${what}`, remedy);
  }

  /** Throws if something other than a working Anka answers. */
  async #ask(auth: Authorization, paths: Record<Service, string>): Promise<Verdict> {
    const path = paths[this.service];
    const { status, text, headers } = await this.status(auth, path);
    if (status < 500 && isEnvelope(text)) {
      this.#hasAnswered = true;
      if (status === 200) return 'accepted';
      return status === 401 ? 'rejected' : 'unknown';
    }
    // A gateway may check the session on Anka's behalf.
    if (status === 401 && auth.method !== 'none') return 'rejected';
    // A gateway may also have kept this route closed all along.
    if ([403, 404, 405].includes(status) && !this.#hasAnswered) return 'unknown';
    const problem = `${this.endpoint.name} answers ${path} with HTTP ${status}, and not as a working Anka does`;
    throw withRetryAfter(
      new Failure('unavailable', problem, 'check the server, and whatever stands before it'),
      headers,
    );
  }

  async #obtain(): Promise<Authorization> {
    const { credential, endpoint } = this;
    if (credential.kind === 'certificate') return { method: 'certificate' };
    if (credential.kind === 'root-token')
      return { method: 'root-token', authorization: rootAuthorization(credential.token) };

    // The key comes first: a command may take longer than the secret lives.
    const { id, privateKey } = await credential.load();
    try {
      const secret = decrypt(await hand(endpoint, id), id, privateKey);
      return { method: 'key', authorization: await shake(endpoint, id, secret) };
    } catch (error) {
      if (await this.isOpenToAll(error)) return { method: 'none' };
      throw error;
    }
  }
}
