import { constants, createPublicKey, type KeyObject, publicEncrypt, randomBytes, randomUUID } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { parseObject } from '../../shared/net/envelope.ts';
import { type Call, Refusal, type Route, readJson, sendJson } from './http.ts';

/** The shorter of the two lives that Anka's docs give. */
const SECRET_MS = 10_000;

interface ApiKey {
  publicKey: KeyObject;
  groups: string[];
  expiresAt: number;
}

/** One server's keys and sessions. It shares no code with the proxy's TAP client. */
export class Authority {
  sessionTtlMs = 300_000;
  readonly keys = new Map<string, ApiKey>();
  readonly secrets = new Map<string, { id: string; issuedAt: number }>();
  readonly sessions = new Map<string, { id: string; sessionId: string; issuedAt: number }>();
  hands = 0;
  shakes = 0;

  addKey(id: string, key: KeyObject, groups: string[] = [], ttlMs = 86_400_000): void {
    const publicKey = key.type === 'public' ? key : createPublicKey(key);
    this.keys.set(id, { publicKey, groups, expiresAt: Date.now() + ttlMs });
  }

  forgetSessions(): void {
    this.sessions.clear();
    this.secrets.clear();
  }

  /** Throws unless the request may go on. */
  authorize(request: IncomingMessage): void {
    this.keyOf(request);
  }

  routes(): Route[] {
    return [
      [/^POST \/tap\/v1\/hand$/, (call) => this.#hand(call)],
      [/^POST \/tap\/v1\/shake$/, (call) => this.#shake(call)],
    ];
  }

  protected keyNamed(id: unknown): ApiKey {
    const key = this.keys.get(String(id));
    if (!key || key.expiresAt <= Date.now()) throw new Refusal(400, 'no such api key');
    return key;
  }

  /** The key whose living session the request shows. */
  protected keyOf({ headers }: IncomingMessage): ApiKey {
    const [, encoded = ''] = /^Bearer (.*)/.exec(headers.authorization ?? '') ?? [];
    const bytes = Buffer.from(encoded, 'base64');
    // Only what the vendor's clients send: the standard alphabet, padded.
    const data = bytes.toString('base64') === encoded ? parseObject(bytes.toString()) : undefined;
    const session = this.sessions.get(String(data?.token));
    const isGenuine = session && session.id === data?.userName && session.sessionId === data.sessionId;
    const key = isGenuine && performance.now() - session.issuedAt < this.sessionTtlMs && this.keys.get(session.id);
    if (!key) throw new Refusal(401, 'Authentication Required');
    return key;
  }

  async #hand({ request, response }: Call): Promise<void> {
    this.hands++;
    const { id } = await readJson(request);
    const key = this.keyNamed(id).publicKey;
    const secret = randomBytes(18).toString('base64url');
    this.secrets.set(secret, { id: String(id), issuedAt: performance.now() });
    const sealed = publicEncrypt(
      { key, padding: constants.RSA_PKCS1_OAEP_PADDING, oaepHash: 'sha256' },
      Buffer.from(secret),
    );
    response.end(sealed.toString('base64'));
  }

  async #shake({ request, response }: Call): Promise<void> {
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
}
