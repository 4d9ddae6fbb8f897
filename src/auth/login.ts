import type { KeyObject } from 'node:crypto';
import { Failure } from '../failure.ts';
import type { Endpoint, SmallReply } from '../net/endpoint.ts';
import { findInListing } from './key-expiry.ts';
import { assertServing, decrypt, hand, shake } from './tap.ts';

export type Service = 'registry' | 'controller';

export type Credential =
  | { kind: 'key'; id: string; key: () => Promise<KeyObject>; expiresAt?: number; isFromCommand?: boolean }
  | { kind: 'root-token'; token: string }
  | { kind: 'certificate' };

/** What gets a request in. `none` means that the server has authentication off. */
export interface Pass {
  method: Credential['kind'] | 'none';
  authorization?: string;
}

export const STATUS_PATH: Record<Service, string> = { registry: '/registry/status', controller: '/api/v1/status' };

export const KEYS_PATH: Record<Service, string> = { registry: '/v1/apikey', controller: '/api/v1/apikey' };

export function rootAuthorization(token: string): string {
  return `Basic ${Buffer.from(`root:${token}`).toString('base64')}`;
}

/** One credential at one server. */
export class Login {
  /** When the key expires, by the server's word or else by the note in its file. */
  expiresAt?: number;
  #isStatusOpen?: boolean;

  constructor(
    readonly service: Service,
    readonly endpoint: Endpoint,
    readonly credential: Credential,
    /** Of the settings that it was made from. */
    readonly digest?: string,
  ) {
    if (credential.kind === 'key') this.expiresAt = credential.expiresAt;
  }

  /** Returns a pass that the server has just accepted. */
  async open(): Promise<Pass> {
    const pass = await this.#obtain();
    if (await this.accepts(pass)) return pass;
    throw this.refusal();
  }

  /** A cheap authenticated call. A 403 counts as accepted: the server knew who was asking. */
  async accepts(pass: Pass): Promise<boolean> {
    return (await this.status(pass)).status !== 401;
  }

  async status({ authorization }: Pass): Promise<SmallReply> {
    const reply = await this.endpoint.call({ path: STATUS_PATH[this.service], authorization });
    assertServing(this.endpoint, reply);
    return reply;
  }

  /** Many servers show keys only to root, so not being told is no error. */
  async learnExpiry({ method, authorization }: Pass): Promise<void> {
    const { credential, endpoint, service } = this;
    if (credential.kind !== 'key' || method !== 'key') return;
    const path = `${KEYS_PATH[service]}?id=${encodeURIComponent(credential.id)}`;
    const reply = await endpoint.call({ path, authorization, isAside: true }).catch(() => undefined);
    this.expiresAt = findInListing(reply?.text ?? '', credential.id)?.expiresAt ?? this.expiresAt;
  }

  /** Then a status call says nothing about a session. */
  async isStatusOpen(): Promise<boolean> {
    this.#isStatusOpen ??= (await this.status({ method: 'none' })).status === 200;
    return this.#isStatusOpen;
  }

  /** Whether a failed hand only means that the server asks nobody for a credential. */
  async isOpenToAll(handError: unknown): Promise<boolean> {
    return Failure.from(handError).code === 'no-tap' && (await this.status({ method: 'none' })).status === 200;
  }

  refusal(): Failure {
    const [what, remedy] = {
      key: ['the session that it had just issued', 'servers behind one load balancer need Anka 1.39.0 or later'],
      'root-token': ['the root token', 'correct ANKA_ROOT_TOKEN'],
      certificate: ['the client certificate', "check that the server's CA signed it, or configure a UAK"],
    }[this.credential.kind];
    return new Failure('credential-refused', `${this.endpoint.name} does not accept ${what}`, remedy);
  }

  async #obtain(): Promise<Pass> {
    const { credential, endpoint } = this;
    if (credential.kind === 'certificate') return { method: 'certificate' };
    if (credential.kind === 'root-token')
      return { method: 'root-token', authorization: rootAuthorization(credential.token) };

    // The key comes first: a command may take longer than the secret lives.
    const key = await credential.key();
    try {
      const secret = decrypt(await hand(endpoint, credential.id), credential.id, key);
      return { method: 'key', authorization: await shake(endpoint, credential.id, secret) };
    } catch (error) {
      if (await this.isOpenToAll(error)) return { method: 'none' };
      throw error;
    }
  }
}
