import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Failure } from '../../shared/failure.ts';
import { LIMITS, SECOND } from '../../shared/limits.ts';
import { unpaced } from '../../shared/net/sink.ts';
import type { ParserStream } from '../../shared/node-internals/parser-stream.ts';
import { closeWithFailure, replyWithFailure } from '../bodies/error-reply.ts';
import type { Caller, Callers } from './callers.ts';
import { RequestWire, type RequestWireOptions } from './request-wire.ts';

/** Closing on bytes that were never read causes a reset, which can overtake the answer. The client gets this long to read it. */
export const HANG_UP_LINGER_MS = SECOND;

interface ClientOptions extends RequestWireOptions {
  callers: Callers;
  /** Hands a stream to Node's parser. */
  parse(stream: ParserStream): void;
}

/** One client's connection, which carries one request at a time. */
export class ClientConnection {
  readonly wire: RequestWire;
  readonly #options: ClientOptions;
  /** The request that has been parsed, and has not had its whole response. */
  #current?: { response: ServerResponse; close(): void };
  #lingerTimer?: NodeJS.Timeout;
  #caller?: Caller;

  constructor(
    readonly socket: Socket,
    options: ClientOptions,
  ) {
    this.wire = new RequestWire(socket, options);
    this.#options = options;
    // The last body has bypassed the parser, so the next request needs a new one.
    this.wire.on('surplus', () => this.startParser());
    this.socket.once('close', () => {
      this.#endRequest();
      clearTimeout(this.#lingerTimer);
    });
  }

  /** HTTP takes a client that has closed its sending half for one that has gone. */
  get hasLeft(): boolean {
    return this.socket.destroyed || this.socket.readableEnded;
  }

  startParser(): void {
    this.socket.setTimeout(0);
    this.#options.parse(this.wire.newParserStream());
  }

  /** Resolves when the response has ended or the connection has gone. */
  begin(response: ServerResponse): Promise<void> {
    clearTimeout(this.#lingerTimer);
    this.wire.begin(response);
    response.on('close', () => this.#onAnswered());
    return new Promise((close) => {
      this.#current = { response, close };
    });
  }

  async identify(): Promise<Caller> {
    const caller = this.#caller ?? (await this.#options.callers.identify(this.socket));
    // Every account is in some group. A caller without one may have met a directory service that was down.
    const isSettled = caller.kind === 'machine' || (caller.kind === 'account' && caller.groups.length > 0);
    if (isSettled) this.#caller = caller;
    return caller;
  }

  /** Reads and drops a request's body. */
  discard(request: IncomingMessage): void {
    this.wire.receive(request, unpaced());
  }

  refuse(response: ServerResponse, failure: Failure): void {
    this.discard(response.req);
    replyWithFailure(response, failure);
  }

  /** A request that has begun may have reached a server, so it gets its answer first. */
  turnAway(failure: Failure): void {
    if (this.#current) this.#current.response.once('close', () => this.hangUp(failure));
    else this.hangUp(failure);
  }

  /** Ends the connection, and with it any request that it carries. */
  hangUp(failure: Failure): void {
    // The error must not be read as a second answer to a request, nor as a part of an answer that has begun.
    const hasAnswer = this.#current ? this.#current.response.headersSent : this.wire.isMidBody;
    this.wire.stop();
    this.#endRequest();
    if (hasAnswer || !this.socket.writable) {
      this.socket.destroy();
    } else {
      closeWithFailure(this.socket, failure);
      this.wire.destroyAfter(HANG_UP_LINGER_MS);
    }
  }

  #onAnswered(): void {
    this.#endRequest();
    this.wire.answered();
    if (!this.wire.isMidBody || this.socket.destroyed) return;
    // A client may go on sending a body that has had its answer, but not for ever.
    this.#lingerTimer = setTimeout(() => {
      if (this.wire.isMidBody) this.socket.destroy();
    }, LIMITS.lingerMs);
  }

  #endRequest(): void {
    this.#current?.close();
    this.#current = undefined;
  }
}
