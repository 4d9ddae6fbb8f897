import type { ClientRequest, IncomingMessage } from 'node:http';
import type { Session } from '../auth/session-keeper.ts';
import { isGatewayError } from '../auth/tap.ts';
import { Failure } from '../failure.ts';
import { MiB } from '../limits.ts';
import type { Connection } from '../net/connection.ts';
import type { Endpoint } from '../net/endpoint.ts';
import { retryAfterMs } from '../net/retry-after.ts';
import { Download, type Fit } from '../transfer/download.ts';
import { formatDuration } from '../units.ts';
import type { MissKind } from './decision.ts';
import type { Journey } from './journey.ts';
import { nextTurn } from './next-turn.ts';
import type { Server, Verdict } from './server.ts';

/** A gateway may buffer an upload before it shows the token to Anka, so one this long gets a young session. */
const LONG_UPLOAD_BYTES = 64 * MiB;

const CLIENT_GONE = new Failure('internal', 'the client has gone');

export interface Miss {
  kind: MissKind;
  failure: Failure;
  /** What the server said instead, unread. */
  reply?: IncomingMessage;
  retryAfterMs?: number;
}

/** Sends a request to one server, once, and says how that went. It ends with `close`. */
export class Attempt {
  /** It read a download again from its start. */
  isReread = false;
  readonly #journey: Journey;
  #session?: Session;
  #endpoint: Endpoint;
  #connection?: Connection;
  #watchdog?: NodeJS.Timeout;

  constructor(
    journey: Journey,
    readonly server: Server,
  ) {
    this.#journey = journey;
    this.#endpoint = server.keeper.login.endpoint;
  }

  /** Resolves with nothing once the client has its whole response. */
  async run(): Promise<Miss | undefined> {
    const { exchange, download, headers } = this.#journey;
    let connection: Connection;
    try {
      connection = await this.#prepare();
    } catch (error) {
      const failure = Failure.from(error);
      return { kind: failure.mayPass || failure.code === 'stuck' ? 'unsent' : 'refused', failure };
    }

    const range = download?.rangeRequest(headers, this.#endpoint);
    const reply = await this.#send(connection, range ?? headers).catch(Failure.from);
    if (reply instanceof Failure) {
      const wasClosed = connection.isReused && reply.code === 'broken' && !exchange.isOver;
      if (wasClosed) this.#endpoint.pool.distrust();
      return { kind: wasClosed || this.#isFluke(reply) ? 'fluke' : 'broken', failure: reply };
    }

    const miss = this.#missIn(reply);
    const fit = miss ? undefined : (download?.fit(reply, range !== undefined) ?? 'whole');
    if (fit === 'whole' || fit === 'rest') return this.deliver(reply, fit);
    // The reply may be kept through a long wait, which is no stall.
    this.#stopWatching();
    if (miss || !fit) return miss;
    const failure = new Failure('not-resumable', `${this.server.name} ${fit.difference}`, 'pull again');
    if (range) return { kind: 'fluke', failure };
    // A replica may not have the file yet, while the server that had it may come back.
    if (this.server !== this.#journey.source && (reply.statusCode ?? 0) >= 400) return { kind: 'busy', failure };
    throw failure;
  }

  /** Passes the reply on to the client. */
  async deliver(reply: IncomingMessage, fit: Fit = 'whole'): Promise<Miss | undefined> {
    const journey = this.#journey;
    const { exchange, route, permit, upload } = journey;
    this.isReread = journey.download !== undefined && fit === 'whole';
    if (journey.download) {
      journey.resumed();
    } else {
      await nextTurn();
      if (exchange.isOver) return undefined;
      upload.forget();
      if (reply.statusCode === 403) route.observer.forbidden(exchange, permit.likelyPermission());
      const isResumable = permit.repeatable && exchange.method === 'GET' && upload.length === 0;
      journey.download = new Download(exchange, route.pool, reply, this.#endpoint, isResumable);
    }
    journey.source = this.server;
    try {
      await journey.download.relay(this.#connection as Connection, reply, this.#endpoint, fit);
      return undefined;
    } catch (error) {
      const failure = Failure.from(error);
      if (failure.code === 'not-resumable' || !journey.download.isResumable) throw failure;
      return { kind: 'cut', failure };
    }
  }

  /** What the probe makes of a miss. */
  async verdictOn({ kind, reply }: Miss): Promise<Verdict> {
    const { server } = this;
    const { method, path } = this.#journey.exchange;
    const symptom = reply && `${reply.statusCode} ${method} ${path}`;
    if (kind === 'unauthorized' && this.#session && symptom) return server.suspectSession(this.#session, symptom);
    if (server.health === 'down') return 'server';
    return kind === 'broken' || kind === 'declined' ? server.suspect(undefined, symptom) : 'route';
  }

  close(): void {
    this.#stopWatching();
    this.#connection?.close();
  }

  abort(): void {
    this.#connection?.break(CLIENT_GONE);
  }

  /** Until this has resolved the body is untouched, and free to go to another server. */
  async #prepare(): Promise<Connection> {
    const { exchange, choice, permit, usesOurCredential } = this.#journey;
    if (usesOurCredential) this.#session = await this.#obtainSession();
    this.#endpoint = (this.#session ?? this.server.keeper).login.endpoint;
    // This also lets a pooled connection's close be seen before the request is put on it.
    await nextTurn();
    this.#connection = await this.#endpoint.connect(permit.repeatable).catch((failure: Failure) => {
      if (failure.isOutage) this.server.failed(failure);
      throw failure;
    });
    if (exchange.isOver || !choice.claim(this.server))
      throw new Failure('stuck', `the push has begun on another server than ${this.server.name}`);
    exchange.upstream = this.server.name;
    return this.#connection;
  }

  /** `Expect` is no substitute for a proof: a load balancer answers it without asking the registry. */
  async #obtainSession(): Promise<Session> {
    const { server } = this;
    const { upload, hasAlternative } = this.#journey;
    const { session, streak } = server.keeper;
    if (!session && streak && hasAlternative) throw streak.failure;
    if ((upload.length ?? 0) >= LONG_UPLOAD_BYTES) await server.keeper.freshen();
    // After an outage the session is probably dead, and a gateway can turn the 401 to any upload into a 502.
    const needsProof = upload.isLarge || (upload.length !== 0 && server.health === 'down');
    return needsProof ? server.provenSession() : server.keeper.acquire();
  }

  async #send(connection: Connection, headers: string[]): Promise<IncomingMessage> {
    const { exchange, upload, permit, route } = this.#journey;
    const [session, sentAt] = [this.#session, route.clock.now()];
    const credential = session?.authorization ? ['Authorization', session.authorization] : [];
    if (permit.repeatable) this.#watch(performance.now());
    const writeBody = (request: ClientRequest) =>
      upload.sendTo(request.on('continue', () => this.#journey.allowContinue()));
    const reply = await connection.send(exchange.method, exchange.target, [...headers, ...credential], writeBody);
    exchange.touch();
    const status = reply.statusCode ?? 0;
    if (status !== 401 && !isGatewayError(status)) {
      if (session) this.server.keeper.accepted(session, sentAt);
      if (this.server.health === 'down') void this.server.suspect();
    }
    return reply;
  }

  #missIn(reply: IncomingMessage): Miss | undefined {
    const { statusCode: status = 0, headers } = reply;
    let kind: MissKind;
    if (status === 401 && this.#session) kind = 'unauthorized';
    // An error in JSON is Anka's own word; any other comes from a load balancer that could not reach it.
    else if (isGatewayError(status)) kind = headers['content-type']?.includes('json') ? 'declined' : 'broken';
    else if (status === 408 || status === 429 || (status >= 500 && status !== 501)) kind = 'busy';
    else return undefined;
    // Sending on would push the body past what is kept of it.
    if (kind === 'unauthorized') this.#journey.upload.detach();
    const failure = new Failure('unavailable', `${this.server.name} answered HTTP ${status}`);
    return { kind, failure, reply, retryAfterMs: retryAfterMs(headers) };
  }

  #isFluke({ code }: Failure): boolean {
    return code === 'stuck' && this.server.health !== 'down' && !this.#journey.download;
  }

  #stopWatching(): void {
    clearTimeout(this.#watchdog);
    this.#watchdog = undefined;
  }

  /** Gives up on a silent read if its server is down, or if sending it afresh may help. */
  #watch(since: number): void {
    const journey = this.#journey;
    const { exchange, route } = journey;
    const { stallMs } = route.times;
    const silentMs = () => performance.now() - Math.max(since, exchange.movedAt);
    const isSilent = () => {
      const { download, upload } = journey;
      return silentMs() >= stallMs && (download ? download.isResumable && !download.isBackedUp : upload.isWhole);
    };
    const check = async () => {
      const verdict = isSilent() ? await this.server.suspect() : undefined;
      if (!this.#watchdog) return;
      if (verdict && isSilent() && (verdict === 'server' || journey.mayBeStuck())) {
        const problem = `${this.server.name} sent nothing for ${formatDuration(stallMs)}`;
        this.#connection?.break(new Failure('stuck', problem));
      } else {
        const leftMs = stallMs - silentMs();
        this.#watchdog = setTimeout(check, leftMs > 0 ? leftMs : stallMs);
      }
    };
    this.#watchdog = setTimeout(check, stallMs);
  }
}
