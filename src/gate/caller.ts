import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Failure } from '../failure.ts';
import type { Loan } from '../net/loan.ts';
import { unpaced, Wire } from '../net/wire.ts';
import { replyWithFailure } from './reply.ts';

/** How long a client may go on sending a body that has had its answer. */
const LINGER_MS = 30_000;

/** One client's connection. */
export class Caller {
  readonly wire: Wire;
  readonly #parse: (loan: Loan) => void;
  readonly #open = new Map<ServerResponse, () => void>();
  #latest?: IncomingMessage;

  constructor(
    readonly socket: Socket,
    /** It came past the limit on connections. */
    readonly isSurplus: boolean,
    parse: (loan: Loan) => void,
  ) {
    this.wire = new Wire(socket);
    this.#parse = parse;
    this.wire.onSurplus = () => this.#parseOn();
    // A pipelined response that has not had its turn is not told when the connection goes.
    socket.once('close', () => {
      for (const close of this.#open.values()) close();
    });
  }

  start(): void {
    this.socket.setTimeout(0);
    this.#parse(this.wire.lend());
    this.socket.resume();
  }

  /** Whether a reply written now would be read as the answer to the message being parsed, and as nothing else. */
  get isReadyForError(): boolean {
    if (!this.wire.isMidBody) return this.#open.size === 0;
    const [only, another] = this.#open.keys();
    return only !== undefined && !another && !only.headersSent;
  }

  /** Resolves when the response has ended or the connection has gone. */
  begin(request: IncomingMessage, response: ServerResponse): Promise<void> {
    this.wire.hold(request);
    this.#latest = request;
    return new Promise((resolve) => {
      const close = () => {
        if (!this.#open.delete(response)) return;
        resolve();
        if (this.#isSending(request))
          setTimeout(() => this.#isSending(request) && this.socket.destroy(), LINGER_MS).unref();
        this.#parseOn();
      };
      this.#open.set(response, close);
      response.once('close', close);
    });
  }

  /** For a request whose body nobody wants. */
  discard(request: IncomingMessage): void {
    const ignore = () => {};
    this.wire.receive(request, unpaced(), ignore, ignore);
  }

  refuse(response: ServerResponse, failure: Failure): void {
    this.discard(response.req);
    replyWithFailure(response, failure);
  }

  #isSending(request: IncomingMessage): boolean {
    return request === this.#latest && this.wire.isMidBody && !this.socket.destroyed;
  }

  /** The parser did not see the last body end, so the next request needs a new one. */
  #parseOn(): void {
    if (this.wire.hasSurplus && this.#open.size === 0 && this.socket.writable) this.start();
  }
}
