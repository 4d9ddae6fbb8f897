import {
  constants,
  createPublicKey,
  generateKeyPairSync,
  type KeyObject,
  publicEncrypt,
  randomBytes,
  randomUUID,
} from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import type { TLSSocket } from 'node:tls';
import { parseObject } from '../../shared/net/envelope.ts';
import { type Call, Refusal, type Route, readJson, sendJson } from './http.ts';

/** The shorter of the two lives that Anka's docs give. */
const SECRET_MS = 10_000;

interface ApiKey {
  publicKey: KeyObject;
  groups: string[];
  expiresAt: number;
}

/** One server's keys, sessions and permissions. It shares no code with the proxy's TAP client. */
export class Authority {
  /** When this is false, there are no TAP routes, and no credential is asked for. */
  enabled = true;
  tapEnabled = true;
  /** As with an Enterprise licence, any key may manage keys. */
  keysAreOpen = false;
  sessionTtlMs = 300_000;
  rootToken = randomBytes(12).toString('hex');
  readonly keys = new Map<string, ApiKey>();
  /** Each group's permissions. A key in none of them may do everything, as without an Enterprise Plus licence. */
  readonly groups = new Map<string, string[]>();
  readonly secrets = new Map<string, { id: string; issuedAt: number }>();
  readonly sessions = new Map<string, { id: string; sessionId: string; issuedAt: number }>();
  hands = 0;
  shakes = 0;

  addKey(id: string, key: KeyObject, groups: string[] = [], ttlMs = 86_400_000): void {
    this.keys.set(id, {
      publicKey: key.type === 'public' ? key : createPublicKey(key),
      groups,
      expiresAt: Date.now() + ttlMs,
    });
  }

  forgetSessions(): void {
    this.sessions.clear();
    this.secrets.clear();
  }

  authorize(request: IncomingMessage, needs: string): void {
    if (!this.enabled || needs === 'open') return;
    const header = request.headers.authorization;
    if (header === `Basic ${btoa(`root:${this.rootToken}`)}`) return;
    const hasCertificate = !header && (request.socket as TLSSocket).authorized;
    const groups = hasCertificate ? [] : this.#keyOf(header)?.groups;
    if (!groups) throw new Refusal(401, 'Authentication Required');
    if (!this.#permits(groups, needs)) throw new Refusal(403, 'Forbidden');
  }

  routes(keyPath: string): Route[] {
    const keys = (method: string, handle: Route['handle']) => ({
      pattern: new RegExp(`^${method} ${keyPath}$`),
      needs: 'root',
      handle,
    });
    return [
      { pattern: /^POST \/tap\/v1\/hand$/, needs: 'open', handle: (call) => this.#hand(call) },
      { pattern: /^POST \/tap\/v1\/shake$/, needs: 'open', handle: (call) => this.#shake(call) },
      keys('POST', async ({ request }) => this.#create(await readJson(request))),
      keys('GET', ({ query }) =>
        [...this.keys]
          .filter(([id]) => !query.has('id') || query.get('id') === id)
          .map(([id, { groups, expiresAt }]) => ({ id, groups, expiration: new Date(expiresAt) })),
      ),
      keys('PUT', async ({ request }) => {
        const { id, ttl, groups } = await readJson(request);
        const key = this.#existing(id);
        if (Array.isArray(groups)) key.groups = groups.map(String);
        if (typeof ttl === 'number') key.expiresAt = Date.now() + ttl * 1000;
      }),
      keys('DELETE', async ({ request }) => {
        const { id } = await readJson(request);
        this.#existing(id);
        this.keys.delete(String(id));
      }),
    ];
  }

  #permits(groups: string[], needs: string): boolean {
    if (needs === 'root') return this.keysAreOpen;
    const isLimited = groups.some((group) => this.groups.has(group));
    if (needs === 'any' || !isLimited) return true;
    return groups.some((group) => this.groups.get(group)?.includes(needs));
  }

  #existing(id: unknown): ApiKey {
    const key = this.keys.get(String(id));
    if (!key || key.expiresAt <= Date.now()) throw new Refusal(400, 'no such api key');
    return key;
  }

  #create({ id, ttl, groups, publicKey }: Record<string, unknown>): string | undefined {
    if (typeof id !== 'string' || !Number.isInteger(ttl) || !Array.isArray(groups))
      throw new Refusal(400, 'id, ttl and groups are required');
    if (this.keys.has(id)) throw new Refusal(409, 'api key already exists');
    const key = publicKey
      ? createPublicKey({ key: Buffer.from(String(publicKey), 'base64'), format: 'der', type: 'spki' })
      : generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey;
    this.addKey(id, key, groups.map(String), Number(ttl) * 1000);
    return publicKey ? undefined : key.export({ type: 'pkcs1', format: 'der' }).toString('base64');
  }

  #requireTap(): void {
    if (!this.enabled || !this.tapEnabled) throw new Refusal(404, 'Not Found');
  }

  async #hand({ request, response }: Call): Promise<void> {
    this.hands++;
    this.#requireTap();
    const { id } = await readJson(request);
    const key = this.#existing(id).publicKey;
    const secret = randomBytes(18).toString('base64url');
    this.secrets.set(secret, { id: String(id), issuedAt: performance.now() });
    const sealed = publicEncrypt(
      { key, padding: constants.RSA_PKCS1_OAEP_PADDING, oaepHash: 'sha256' },
      Buffer.from(secret),
    );
    response.end(sealed.toString('base64'));
  }

  async #shake({ request, response }: Call): Promise<void> {
    this.#requireTap();
    const { id, secret } = await readJson(request);
    const issued = this.secrets.get(String(secret));
    this.secrets.delete(String(secret));
    if (!issued || issued.id !== id || performance.now() - issued.issuedAt > SECRET_MS)
      throw new Refusal(401, 'wrong secret');
    this.shakes++;
    const data = { userName: issued.id, token: randomBytes(30).toString('base64url'), sessionId: randomUUID() };
    this.sessions.set(data.token, { id: issued.id, sessionId: data.sessionId, issuedAt: performance.now() });
    sendJson(response, 200, { id, data });
  }

  #keyOf(header = ''): ApiKey | undefined {
    const encoded = header.startsWith('Bearer ') ? header.slice('Bearer '.length) : '';
    const bytes = Buffer.from(encoded, 'base64');
    // Only what the vendor's clients send: the standard alphabet, padded.
    const data = bytes.toString('base64') === encoded ? parseObject(bytes.toString()) : undefined;
    const session = this.sessions.get(String(data?.token));
    if (!session || session.id !== data?.userName || session.sessionId !== data.sessionId) return undefined;
    return performance.now() - session.issuedAt < this.sessionTtlMs ? this.keys.get(session.id) : undefined;
  }
}
