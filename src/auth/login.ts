import type { KeyObject } from 'node:crypto';
import { Failure } from '../failure.ts';
import type { Endpoint, SmallReply } from '../net/endpoint.ts';
import { assertServing, decrypt, hand, shake } from './tap.ts';

export type Service = 'registry' | 'controller';

export type Credential =
  | { kind: 'key'; id: string; key: () => Promise<KeyObject> }
  | { kind: 'root-token'; token: string }
  | { kind: 'certificate' };

/** What gets a request in. `none` means that the server has authentication off. */
export interface Pass {
  method: Credential['kind'] | 'none';
  authorization?: string;
}

export const STATUS_PATH: Record<Service, string> = { registry: '/registry/status', controller: '/api/v1/status' };

export function rootAuthorization(token: string): string {
  return `Basic ${Buffer.from(`root:${token}`).toString('base64')}`;
}

/** One credential at one server. */
export class Login {
  constructor(
    readonly service: Service,
    readonly endpoint: Endpoint,
    readonly credential: Credential,
  ) {}

  /** Returns a pass that the server has just accepted. */
  async open(timeoutMs?: number): Promise<Pass> {
    const pass = await this.#obtain(timeoutMs);
    if (await this.accepts(pass, timeoutMs)) return pass;
    throw this.refusal();
  }

  /** A cheap authenticated call. A 403 counts as accepted: the server knew who was asking. */
  async accepts(pass: Pass, timeoutMs?: number): Promise<boolean> {
    return (await this.status(pass, timeoutMs)).status !== 401;
  }

  async status({ authorization }: Pass, timeoutMs?: number): Promise<SmallReply> {
    const reply = await this.endpoint.call({ path: STATUS_PATH[this.service], authorization, timeoutMs });
    assertServing(this.endpoint, reply);
    return reply;
  }

  /** Whether a failed hand only means that the server asks nobody for a credential. */
  async isOpenToAll(handError: unknown, timeoutMs?: number): Promise<boolean> {
    return (
      Failure.from(handError).code === 'no-tap' && (await this.status({ method: 'none' }, timeoutMs)).status === 200
    );
  }

  refusal(): Failure {
    const [what, remedy] = {
      key: ['the session that it had just issued', 'servers behind one load balancer need Anka 1.39.0 or later'],
      'root-token': ['the root token', 'correct ANKA_ROOT_TOKEN'],
      certificate: ['the client certificate', "check that the server's CA signed it, or configure a UAK"],
    }[this.credential.kind];
    return new Failure('credential-refused', `${this.endpoint.name} does not accept ${what}`, remedy);
  }

  async #obtain(timeoutMs?: number): Promise<Pass> {
    const { credential, endpoint } = this;
    if (credential.kind === 'certificate') return { method: 'certificate' };
    if (credential.kind === 'root-token')
      return { method: 'root-token', authorization: rootAuthorization(credential.token) };

    // The key comes first: a command may take longer than the secret lives.
    const key = await credential.key();
    try {
      const secret = decrypt(await hand(endpoint, credential.id, timeoutMs), credential.id, key);
      return { method: 'key', authorization: await shake(endpoint, credential.id, secret, timeoutMs) };
    } catch (error) {
      if (await this.isOpenToAll(error, timeoutMs)) return { method: 'none' };
      throw error;
    }
  }
}
