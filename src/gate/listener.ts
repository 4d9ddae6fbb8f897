import { once } from 'node:events';
import http from 'node:http';
import net, { type AddressInfo, type Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import type { Address } from '../config/values.ts';
import { codeOf, Failure } from '../failure.ts';
import type { Limits } from '../limits.ts';
import { isLoopback } from '../net/addresses.ts';
import { formatBytes, formatDuration } from '../units.ts';
import { Caller } from './caller.ts';
import { closeWithFailure } from './reply.ts';

/** A request whose head has been parsed. */
export interface Arrival {
  caller: Caller;
  request: http.IncomingMessage;
  response: http.ServerResponse;
  closed: Promise<void>;
  /** Filled in once it is known. */
  account?: string;
  /** It got as far as the policy. */
  isJudged?: boolean;
}

export type Refused = Pick<Arrival, 'request' | 'account' | 'isJudged'>;

export interface ListenerOptions {
  limits: Limits;
  /** Gives a Failure to refuse the request. */
  handle(arrival: Arrival): Failure | undefined | Promise<Failure | undefined>;
  onRefusal(failure: Failure, socket: Socket, arrival?: Refused): void;
}

/** Longer than Go's 90 s, so that the Anka tools close an idle connection first and never race us. */
const KEEP_ALIVE_MS = 120_000;

/** Connections past the limit are kept just long enough to be told so. Past this many more, they are dropped. */
const OVERFLOW_CONNECTIONS = 256;

/** An HTTP port with limits. */
export class Listener {
  readonly #options: ListenerOptions;
  readonly #http: http.Server;
  readonly #ports: net.Server[] = [];
  readonly #callers = new Set<Caller>();
  readonly #callerOf = new WeakMap<Duplex, Caller>();
  #connections = 0;
  #requests = 0;

  constructor(options: ListenerOptions) {
    const { limits } = options;
    this.#options = options;
    this.#http = http.createServer({
      // A push takes as long as it takes. Only its headers have a deadline.
      requestTimeout: 0,
      headersTimeout: limits.headerMs,
      connectionsCheckingInterval: limits.headerMs / 10,
      keepAliveTimeout: KEEP_ALIVE_MS,
      maxHeaderSize: limits.headerBytes,
      requireHostHeader: false,
    });
    this.#http.maxHeadersCount = 0;
    // Whether to continue is the upstream's decision, so `Expect` is not answered here.
    for (const event of ['request', 'checkContinue', 'checkExpectation'])
      this.#http.on(event, (request, response) => this.#serve(request, response));
    this.#http.on('connect', (request, loan) =>
      this.#hangUp(
        loan.on('error', () => {}),
        new Failure('refused', 'CONNECT is not supported'),
        { request },
      ),
    );
    this.#http.on('clientError', (error, loan) => this.#onClientError(error, loan));
    // It only parses what it is handed, but starts the clock for headers on this event.
    this.#http.emit('listening');
  }

  /** Returns the address with the port that was bound. */
  async listen({ host, port }: Address): Promise<Address> {
    const bound = await this.#bind(host, port);
    try {
      // `localhost` often resolves to ::1 first.
      if (isLoopback(host) && host !== '::1') await this.#bind('::1', bound);
    } catch (error) {
      // No IPv6 is fine. A stranger who would get the traffic for `localhost` is not.
      if (codeOf(error) === 'EADDRINUSE') {
        this.stopAccepting();
        if (port === 0) return this.listen({ host, port });
        throw error;
      }
    }
    return { host, port: bound };
  }

  stopAccepting(): void {
    for (const port of this.#ports.splice(0)) port.close();
  }

  close(): void {
    this.stopAccepting();
    this.#http.close();
    for (const { socket } of this.#callers) socket.destroy();
  }

  async #bind(host: string, port: number): Promise<number> {
    const options = { allowHalfOpen: true, noDelay: true, keepAlive: true, keepAliveInitialDelay: 30_000 };
    const server = net.createServer(options, (socket) => this.#accept(socket));
    server.maxConnections = this.#options.limits.connectionsPerListener + OVERFLOW_CONNECTIONS;
    await once(server.listen({ host, port, backlog: 4096 }), 'listening');
    // Failing to accept one connection, for want of descriptors, must not end the process.
    server.on('error', () => {});
    this.#ports.push(server);
    return (server.address() as AddressInfo).port;
  }

  #accept(socket: Socket): void {
    const isSurplus = this.#connections >= this.#options.limits.connectionsPerListener;
    const caller: Caller = new Caller(socket, isSurplus, (loan) => {
      this.#callerOf.set(loan, caller);
      this.#http.emit('connection', loan);
    });
    this.#callers.add(caller);
    this.#connections += Number(!isSurplus);
    socket.once('close', () => {
      this.#callers.delete(caller);
      this.#connections -= Number(!isSurplus);
    });
    caller.start();
  }

  #serve(request: http.IncomingMessage, response: http.ServerResponse): void {
    const caller = this.#callerOf.get(request.socket) as Caller;
    const arrival = { caller, request, response, closed: caller.begin(request, response) };
    const refuse = (failure: Failure | undefined) => {
      if (!failure) return;
      this.#options.onRefusal(failure, caller.socket, arrival);
      caller.refuse(response, failure);
    };
    this.#requests++;
    void arrival.closed.then(() => this.#requests--);
    const outcome = this.#overload(caller) ?? this.#options.handle(arrival);
    if (outcome instanceof Promise) void outcome.then(refuse);
    else refuse(outcome);
  }

  /** One connection can carry any number of pipelined requests, so both are counted. */
  #overload({ isSurplus }: Caller): Failure | undefined {
    const { connectionsPerListener: connections, requestsPerListener: requests } = this.#options.limits;
    if (!isSurplus && this.#requests <= requests) return undefined;
    const what = isSurplus ? `${connections} connections are open` : `${requests} requests are running`;
    return new Failure('overloaded', `more than ${what}`, 'try again shortly');
  }

  #onClientError(error: Error, loan: Duplex): void {
    const { headerBytes, headerMs } = this.#options.limits;
    const { socket, isReadyForError } = this.#callerOf.get(loan) as Caller;
    const code = codeOf(error);
    const isGone = code === 'HPE_INVALID_EOF_STATE' || !/^(HPE_|ERR_HTTP_)/.test(code);
    // The parser complains again about each further packet of a request that has had its answer.
    if (socket.writableEnded && !isGone) return;
    if (isGone || !isReadyForError) {
      socket.destroy();
    } else if (code === 'HPE_HEADER_OVERFLOW') {
      this.#hangUp(loan, new Failure('headers-too-large', `the headers are larger than ${formatBytes(headerBytes)}`));
    } else if (code === 'ERR_HTTP_REQUEST_TIMEOUT') {
      const problem = `the headers did not arrive within ${formatDuration(headerMs)}`;
      this.#hangUp(loan, new Failure('headers-too-slow', problem));
    } else {
      this.#hangUp(loan, new Failure('malformed', `this is not valid HTTP (${code})`, 'use http://, not https://'));
    }
  }

  #hangUp(loan: Duplex, failure: Failure, arrival?: Refused): void {
    const caller = this.#callerOf.get(loan) as Caller;
    this.#options.onRefusal(failure, caller.socket, arrival);
    if (caller.isReadyForError) closeWithFailure(caller.socket, failure);
    else caller.socket.destroy();
  }
}
