import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Failure } from '../../shared/failure.ts';
import { LIMITS, SECOND } from '../../shared/limits.ts';
import { unpaced } from '../../shared/net/sink.ts';
import { Wire } from '../../shared/net/wire.ts';
import type { ParserStream } from '../../shared/node-internals/parser-stream.ts';
import { closeWithFailure, replyWithFailure } from '../bodies/error-reply.ts';
import type { Caller, Callers } from './callers.ts';

/** Requests that may wait their turn on one connection before it is no longer read. */
const PIPELINED_REQUESTS = 16;
/** How long a client that does not speak HTTP may go on sending after its answer. */
const HANG_UP_LINGER_MS = SECOND;

/** A request that has been parsed, and has not had its whole response. */
interface Pending {
  request: IncomingMessage;
  response: ServerResponse;
  serve(): void;
  close(): void;
}

/** One client's connection, from accept to close. Its requests are served one at a time, in order. */
export class ClientConnection {
  readonly wire: Wire;
  readonly #parse: (stream: ParserStream) => void;
  /** The first of these is being served, and the others wait for their turn. */
  readonly #pending: Pending[] = [];
  #latest?: IncomingMessage;
  #caller?: Caller;

  constructor(
    readonly socket: Socket,
    /** True if the listener had its limit of connections already when this one came. */
    readonly isOverLimit: boolean,
    parse: (stream: ParserStream) => void,
  ) {
    this.wire = new Wire(socket);
    this.#parse = parse;
    this.wire.on('surplus', () => this.#parseSurplus());
    socket.once('close', () => this.#closeAll());
  }

  /** HTTP takes a client that has closed its sending half for one that has gone. */
  get hasLeft(): boolean {
    return this.socket.destroyed || this.socket.readableEnded;
  }

  /** A caller that was found is remembered. One that was not is looked for again at its next request. */
  async identify(callers: Callers): Promise<Caller> {
    if (!this.#caller || this.#caller.kind === 'unknown') this.#caller = await callers.identify(this.socket);
    return this.#caller;
  }

  start(): void {
    this.socket.setTimeout(0);
    this.#parse(this.wire.newParserStream());
  }

  /** Calls `serve` when it is this request's turn. Resolves when the response has ended or the connection has gone. */
  enqueue(request: IncomingMessage, response: ServerResponse, serve: (closed: Promise<void>) => void): Promise<void> {
    let close = () => {};
    const closed = new Promise<void>((resolve) => {
      close = resolve;
    });
    const pending = { request, response, close, serve: () => serve(closed) };
    this.wire.hold(request);
    this.#latest = request;
    response.on('close', () => this.#next(pending));
    this.#pending.push(pending);
    if (this.#pending.length === 1) pending.serve();
    else this.#limitPipeline();
    return closed;
  }

  /** Reads and drops a request's body. */
  discard(request: IncomingMessage): void {
    this.wire.receive(request, unpaced());
  }

  refuse(response: ServerResponse, failure: Failure): void {
    this.discard(response.req);
    replyWithFailure(response, failure);
  }

  /** Ends the connection over something that cannot be parsed. None of its requests goes any further. */
  hangUp(failure: Failure): void {
    const canAnswer = this.#canAnswerLatest();
    this.#closeAll();
    if (canAnswer) {
      closeWithFailure(this.socket, failure);
      this.wire.destroyAfter(HANG_UP_LINGER_MS);
    } else {
      this.socket.destroy();
    }
  }

  /** An error must not be read as the answer to an earlier request, nor as a part of an answer that has begun. */
  #canAnswerLatest(): boolean {
    const [current, ...waiting] = this.#pending;
    if (!this.wire.isMidBody) return current === undefined;
    return current !== undefined && waiting.length === 0 && !current.response.headersSent;
  }

  #next(ended: Pending): void {
    if (this.#pending[0] !== ended) return;
    this.#pending.shift();
    ended.close();
    this.#limitLingering(ended.request);
    this.#limitPipeline();
    if (this.#isOpen) this.#pending[0]?.serve();
    this.#parseSurplus();
  }

  /** A client may go on sending a body that has had its answer, but not for ever. */
  #limitLingering(answered: IncomingMessage): void {
    const isStillSending = () => answered === this.#latest && this.wire.isMidBody && !this.socket.destroyed;
    if (!isStillSending()) return;
    const timer = setTimeout(() => {
      if (isStillSending()) this.socket.destroy();
    }, LIMITS.lingerMs);
    timer.unref();
  }

  #limitPipeline(): void {
    this.wire.setSuspended(this.#pending.length > PIPELINED_REQUESTS);
  }

  get #isOpen(): boolean {
    return this.socket.writable && !this.wire.isClosing;
  }

  #closeAll(): void {
    for (const { close } of this.#pending.splice(0)) close();
  }

  /** The last body bypassed the parser, so the next request needs a new one. */
  #parseSurplus(): void {
    if (this.wire.hasSurplus && this.#pending.length === 0 && this.#isOpen) this.start();
  }
}
