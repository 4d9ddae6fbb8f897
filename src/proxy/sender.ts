import type { IncomingMessage } from 'node:http';
import type { Login } from '../auth/login.ts';
import type { Session, SessionKeeper } from '../auth/session-keeper.ts';
import { isGatewayError } from '../auth/tap.ts';
import type { Clock } from '../clock.ts';
import { Failure } from '../failure.ts';
import { MiB } from '../limits.ts';
import { explain } from '../net/explain.ts';
import type { Exchange } from './exchange.ts';
import { indexOfHeader, requestHeaders } from './headers.ts';
import type { Permit } from './policy.ts';
import type { Upload } from './upload.ts';

/** A gateway may buffer an upload before it shows the token to Anka, so one this long gets a young session. */
const LONG_UPLOAD_BYTES = 64 * MiB;
const PULSE_MS = 3000;

export interface SenderOptions {
  clock: Clock;
  stallMs: number;
  /** The request is about to leave for this server. */
  onSend(server: SessionKeeper): void;
}

/** Sends one client request to a given server, on a live session. */
export class Sender {
  readonly headers: string[];
  readonly #exchange: Exchange;
  readonly #upload: Upload;
  readonly #permit: Permit;
  readonly #options: SenderOptions;
  readonly #usesOurCredential: boolean;
  /** A server may have acted on the request. */
  #delivered = false;
  #continued = false;
  #wasStuck = false;

  constructor(exchange: Exchange, upload: Upload, permit: Permit, options: SenderOptions) {
    this.#exchange = exchange;
    this.#upload = upload;
    this.#permit = permit;
    this.#options = options;
    this.headers = requestHeaders(exchange.request);
    this.#usesOurCredential = permit.withCredential && indexOfHeader(this.headers, 'authorization') < 0;
  }

  /** The rule of "never twice". */
  get maySendAgain(): boolean {
    return !this.#exchange.isOver && this.#upload.isReplayable && (this.#permit.repeatable || !this.#delivered);
  }

  /** Resolves with the reply's head. */
  async send(server: SessionKeeper, headers = this.headers): Promise<IncomingMessage> {
    if (!this.#usesOurCredential) return this.#attempt(server, undefined, headers);

    // After an outage the session is probably dead, and a gateway can turn the 401 to any upload into a 502.
    const needsProof = this.#upload.isLarge || (this.#upload.length !== 0 && server.describe().failure?.isOutage);
    const session = needsProof ? await this.#provenSession(server) : await server.acquire();
    const reply = await this.#attempt(server, session, headers);
    if (reply.statusCode !== 401) return reply;
    server.rejected(session);
    if (!this.#upload.isReplayable) return reply;

    this.abandon(reply);
    this.#delivered = false;
    this.#exchange.replays++;
    return this.#attempt(server, await server.acquire(), headers);
  }

  /** Drops a reply that the client will not get. */
  abandon(reply: IncomingMessage): void {
    this.#upload.stop();
    if (reply.complete && this.#upload.length === 0) reply.resume();
    else reply.destroy();
  }

  /** `Expect` is no substitute for this: a load balancer answers it without asking the registry. */
  async #provenSession(server: SessionKeeper): Promise<Session> {
    if ((this.#upload.length ?? 0) >= LONG_UPLOAD_BYTES) await server.freshen();
    const session = await server.acquire();
    try {
      if (await session.login.accepts(session)) return session;
    } catch (error) {
      const failure = Failure.from(error);
      if (failure.isOutage) server.unreachable(failure);
      throw failure;
    }
    server.rejected(session);
    return server.acquire();
  }

  /** If the server lives, the request may be stuck or merely slow. It is sent afresh once, and then waited for. */
  async #judgeSilence(login: Login, session: Session | undefined): Promise<Failure | undefined> {
    try {
      await login.status(session ?? { method: 'none' }, Math.max(this.#options.stallMs, PULSE_MS));
    } catch (error) {
      return Failure.from(error);
    }
    if (this.#wasStuck || !this.maySendAgain) return undefined;
    this.#wasStuck = true;
    return new Failure('stuck', `${login.endpoint.name} did not answer`);
  }

  #attempt(server: SessionKeeper, session: Session | undefined, headers: string[]): Promise<IncomingMessage> {
    const exchange = this.#exchange;
    if (exchange.isOver) return Promise.reject(new Failure('internal', 'the client has gone'));
    const { clock, stallMs, onSend } = this.#options;
    const { login } = session ?? server;
    const { endpoint } = login;
    const sentAt = clock.now();
    const credential = session?.authorization ? ['Authorization', session.authorization] : [];
    const request = endpoint.request(exchange.method, exchange.request.url ?? '/', [...headers, ...credential]);
    exchange.hold(request);
    exchange.upstream = endpoint.name;

    const onSilence = async () => {
      const failure = await this.#judgeSilence(login, session);
      if (failure && !reply) request.destroy(failure);
    };
    const pulse = this.#permit.repeatable ? setInterval(onSilence, stallMs) : undefined;
    let reply: IncomingMessage | undefined;

    return new Promise((resolve, reject) => {
      // The socket comes connected. Until then the body is untouched, and free to go to another server.
      request.once('socket', () => {
        this.#delivered = true;
        onSend(server);
        this.#upload.sendTo(request);
      });
      request.on('continue', () => {
        if (this.#continued || exchange.isOver || !exchange.request.headers.expect) return;
        this.#continued = true;
        exchange.response.writeContinue();
      });
      request.once('response', (message) => {
        reply = message;
        clearInterval(pulse);
        exchange.touch();
        if (isGatewayError(reply.statusCode)) {
          server.unreachable(new Failure('unavailable', `${endpoint.name} is unavailable (HTTP ${reply.statusCode})`));
        } else if (session && reply.statusCode !== 401) {
          server.accepted(session, sentAt);
        }
        resolve(reply);
      });
      const onError = (error: unknown) => {
        const failure = explain(error, endpoint.name, 'exchange');
        // Node would end a body without a stated length as if it were whole.
        if (reply) return void (reply.complete || reply.destroy(failure));
        clearInterval(pulse);
        this.#upload.stop();
        if (failure.code === 'stuck' || (request.reusedSocket && failure.code === 'broken')) {
          // The fault is this connection's, not the server's. Idle ones are likely to share it.
          endpoint.pool.closeIdle();
          if (this.maySendAgain) return resolve(this.#attempt(server, session, headers));
        } else if (!exchange.isOver) {
          server.unreachable(failure);
        }
        reject(failure);
      };
      request.on('error', onError);
      request.on('upgrade', (_reply, socket) => {
        socket.destroy();
        onError(new Failure('broken', `${endpoint.name} switched protocols unasked`));
      });
    });
  }
}
