import type { IncomingMessage } from 'node:http';
import { Failure } from '../../shared/failure.ts';
import { LIMITS } from '../../shared/limits.ts';
import { CANCELLED, type Connection } from '../../shared/net/connection.ts';
import { peekParsed } from '../../shared/net/incoming-body.ts';
import { retryAfterMs } from '../../shared/net/retry-after.ts';
import { nextTurn } from '../next-turn.ts';
import type { Session } from '../sessions/session-keeper.ts';
import type { Upstream } from '../upstreams/upstream.ts';
import { deliver } from './deliver.ts';
import { investigateBreak, investigateReply } from './diagnosis.ts';
import type { History } from './history.ts';
import type { Send } from './next-step.ts';
import type { OpenReply, Outcome, OutcomeKind } from './outcome.ts';
import { type Answer, doubtAbout, verdictOn } from './reply-check.ts';
import type { UpstreamRequest } from './request.ts';
import { leastProgress, unlessStalled } from './stall.ts';

/**
 * Sends a request to one upstream, once: connect, send, judge the reply, deliver it. It reports successes and failures
 * to the `Upstream`, which may change its health. What the request does next is left to `nextStep`.
 */
export class Attempt {
  readonly #request: UpstreamRequest;
  readonly #upstream: Upstream;
  readonly #stallMs: number;
  readonly #mayAskForRest: boolean;
  readonly #history: History;
  /** How things stood when the attempt began. */
  readonly #before: { endedOutages: number; hadBegun: boolean; bytes: number };
  #session?: Session;
  #askedForRest = false;

  constructor(request: UpstreamRequest, step: Send, history: History) {
    const { hasBegun, bytes } = request.download;
    this.#request = request;
    this.#upstream = step.upstream;
    this.#stallMs = step.stallMs;
    this.#mayAskForRest = step.mayAskForRest;
    this.#history = history;
    this.#before = { endedOutages: step.upstream.endedOutages, hadBegun: hasBegun, bytes };
  }

  async run(): Promise<Outcome | 'delivered'> {
    if (this.#upstream.health === 'down') this.#request.exchange.stats.waitFor('outage');
    let connection: Connection;
    try {
      connection = await this.#connect();
    } catch (error) {
      const failure = Failure.from(error);
      return { kind: failure.isTransient ? 'unsent' : 'credential refused', upstream: this.#upstream, failure };
    }

    let reply: IncomingMessage | undefined;
    try {
      reply = await this.#send(connection);
      const verdict = await this.#judge(reply);
      if (verdict !== 'usable') return this.#outcomeOfReply(verdict, { connection, reply });
      this.#noteResume();
      await deliver(this.#request, { connection, reply }, this.#stallMs);
      connection.close();
      return 'delivered';
    } catch (error) {
      connection.close();
      return this.#outcomeOfBreak(Failure.from(error), connection, reply);
    }
  }

  /** Until this has resolved the upload is untouched, and free to go to another upstream. */
  async #connect(): Promise<Connection> {
    const { context, exchange, permit, upload, usesOurCredential } = this.#request;
    const upstream = this.#upstream;
    if (usesOurCredential) {
      // A request that cannot be sent twice has one try, which must not be spent on a gateway or on a dead session.
      const needsCheck = upload.mayOutgrowReplay || (!permit.repeatable && upstream.health === 'down');
      this.#session = await upstream.session(needsCheck, upload.length);
    }
    // A turn of the event loop lets the close of a pooled connection be noticed before that connection is used.
    await nextTurn();
    const { endpoint } = (this.#session ?? upstream.keeper).login;
    const connection = await endpoint.connect(permit.repeatable, exchange.signal).catch((failure: Failure) => {
      void upstream.failed(failure);
      throw failure;
    });

    const isAbandoned = this.#hasWaited() && (await upload.isAbandoned());
    if (isAbandoned || exchange.signal.aborted) {
      connection.close();
      throw CANCELLED;
    }
    const isUnderWay = context.activity?.isUnderWay ?? false;
    if (!context.affinity.claim(this.#request, upstream, isUnderWay)) {
      connection.close();
      throw new Failure('unavailable', `the push has begun on another server than ${upstream.name}`);
    }
    return connection;
  }

  #hasWaited(): boolean {
    return this.#history.hasPaused || performance.now() - this.#request.exchange.startedAt > LIMITS.slowRequestMs;
  }

  async #send(connection: Connection): Promise<IncomingMessage> {
    const { context, exchange, upload, download, headers } = this.#request;
    const upstream = this.#upstream;
    const forRest = this.#mayAskForRest ? download.headersForRest(headers, upstream.name) : undefined;
    this.#askedForRest = forRest !== undefined;
    const authorization = this.#session?.authorization;
    const sentHeaders = [...(forRest ?? headers)];
    if (authorization) sentHeaders.push('Authorization', authorization);

    exchange.sendingTo(upstream.name);
    exchange.stats.noteAuthorization(authorization);
    const sentAt = context.clock.now();
    const head = connection.send(exchange.method, exchange.target, sentHeaders, (target) => upload.sendTo(target));
    const reply = await unlessStalled(this.#request, connection, this.#stallMs, head);
    exchange.postponeIdleTimeout();
    if ((reply.statusCode ?? 0) < 300) upstream.served(this.#session, sentAt);
    return reply;
  }

  async #judge(reply: IncomingMessage): Promise<OutcomeKind | 'usable'> {
    const { context, exchange, permit, upload, download } = this.#request;
    const upstream = this.#upstream;
    const session = this.#session;
    const answer: Answer = {
      reply,
      method: exchange.method,
      isRepeatable: permit.repeatable,
      hadSession: session !== undefined,
      askedForRest: this.#askedForRest,
      differs: download.differenceIn(reply, upstream.name) !== undefined,
      isFromSource: upstream.name === download.source,
      isFromReplica: !context.upstreams.writable.includes(upstream),
    };
    const doubt = doubtAbout(answer);
    // The request may have to be sent again with a new session.
    if (doubt === 'session refused') upload.withdraw();
    if (doubt === 'none') return verdictOn(answer, doubt, 'nothing wrong');
    const suspect = { upstream, session, endedOutages: this.#before.endedOutages };
    const finding = await investigateReply(this.#request, suspect, doubt, reply);
    return verdictOn(answer, doubt, finding);
  }

  #noteResume(): void {
    const { context, exchange } = this.#request;
    const { cause } = this.#history;
    if (!cause) return;
    exchange.stats.noteResume();
    context.observer.resumed(exchange, cause);
  }

  /** An error reply is kept unread, because the client gets it if no later attempt does better. */
  #outcomeOfReply(kind: OutcomeKind, open: OpenReply): Outcome {
    const { exchange, download } = this.#request;
    const { connection, reply } = open;
    const upstream = this.#upstream;
    if (kind === 'changed' || kind === 'range ignored') {
      const problem = `${upstream.name} ${download.differenceIn(reply, upstream.name)}`;
      connection.close();
      return { kind, upstream, failure: new Failure('not-resumable', problem, 'pull again') };
    }
    if (kind !== 'session lost') exchange.stats.noteErrorBody(peekParsed(reply));
    const failure = new Failure('unavailable', `${upstream.name} answered HTTP ${reply.statusCode}`);
    return { kind, upstream, failure, held: open, retryAfterMs: retryAfterMs(reply.headers) };
  }

  async #outcomeOfBreak(failure: Failure, connection: Connection, reply?: IncomingMessage): Promise<Outcome> {
    const { context, exchange, download } = this.#request;
    const upstream = this.#upstream;
    // We broke it ourselves, which says nothing about the upstream.
    if (exchange.signal.aborted) return { kind: 'broken', upstream, failure };

    const hadReply = reply !== undefined;
    const kind = await investigateBreak(this.#request, upstream, {
      failure,
      hadReply,
      wasConnectionReused: connection.isReused,
    });
    const neededBytes = kind === 'stalled' ? leastProgress(download, context.timeouts.stallMs) : 1;
    const choseReply = download.hasBegun && !this.#before.hadBegun;
    const hasProgressed = choseReply || download.bytes - this.#before.bytes >= neededBytes;
    const gotRest = this.#askedForRest && reply?.statusCode === 206;
    const isReread = this.#before.bytes > 0 && hadReply && !gotRest;
    return { kind, upstream, failure, hasProgressed, isReread };
  }
}
