import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import type { ParserStream } from '../net/parser-stream.ts';
import { unpaced, Wire } from '../net/wire.ts';
import { closeWithFailure, replyWithFailure } from '../transfer/error-reply.ts';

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
  /** The first is being served. */
  readonly #pending: Pending[] = [];
  #latest?: IncomingMessage;

  constructor(
    readonly socket: Socket,
    /** It came past the limit on connections. */
    readonly isSurplus: boolean,
    parse: (stream: ParserStream) => void,
  ) {
    this.wire = new Wire(socket);
    this.#parse = parse;
    this.wire.onSurplus = () => this.#parseOn();
    socket.once('close', () => this.#closeAll());
  }

  start(): void {
    this.socket.setTimeout(0);
    this.#parse(this.wire.newParserStream());
    this.socket.resume();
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
    if (this.#pending.push(pending) === 1) pending.serve();
    else this.wire.pauseWhile(this.#pending.length > LIMITS.pipelinedRequests);
    return closed;
  }

  /** For a request whose body nobody wants. */
  discard(request: IncomingMessage): void {
    this.wire.receive(request, unpaced());
  }

  refuse(response: ServerResponse, failure: Failure): void {
    this.discard(response.req);
    replyWithFailure(response, failure);
  }

  /** For what cannot be parsed. No request of this connection goes any further. */
  hangUp(failure: Failure): void {
    const [only, another] = this.#pending;
    // An error must not be read as the answer to another message, nor as a part of one.
    const canAnswer = this.wire.isMidBody ? only && !another && !only.response.headersSent : !only;
    this.#closeAll();
    if (!canAnswer) return void this.socket.destroy();
    closeWithFailure(this.socket, failure);
    this.wire.destroyAfter(LIMITS.hangUpLingerMs);
  }

  #next(ended: Pending): void {
    if (this.#pending[0] !== ended) return;
    this.#pending.shift();
    ended.close();
    const isSending = () => ended.request === this.#latest && this.wire.isMidBody && !this.socket.destroyed;
    if (isSending()) setTimeout(() => isSending() && this.socket.destroy(), LIMITS.lingerMs).unref();
    this.wire.pauseWhile(this.#pending.length > LIMITS.pipelinedRequests);
    if (this.#isOpen) this.#pending[0]?.serve();
    this.#parseOn();
  }

  get #isOpen(): boolean {
    return this.socket.writable && !this.wire.isClosing;
  }

  #closeAll(): void {
    for (const { close } of this.#pending.splice(0)) close();
  }

  /** The parser did not see the last body end, so the next request needs a new one. */
  #parseOn(): void {
    if (this.wire.hasSurplus && this.#pending.length === 0 && this.#isOpen) this.start();
  }
}
