import { once } from 'node:events';
import http from 'node:http';
import type { AddressInfo, Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import type { Address } from '../config/values.ts';
import { codeOf, Failure } from '../failure.ts';
import type { Limits } from '../limits.ts';
import { isLoopback } from '../net/addresses.ts';
import { formatBytes, formatDuration } from '../units.ts';
import type { Admission } from './admission.ts';
import { closeWithFailure, replyWithFailure } from './reply.ts';

export interface ListenerOptions {
  limits: Limits;
  admit: Admission;
  /** Returns a Failure to refuse the request. */
  handle(request: http.IncomingMessage, response: http.ServerResponse): Failure | undefined;
  onRefusal(failure: Failure, socket: Socket, request?: http.IncomingMessage): void;
}

/** Longer than Go's 90 s, so that the Anka tools close an idle connection first and never race us. */
const KEEP_ALIVE_MS = 120_000;

/** Connections past the limit are kept just long enough to be told so. Past this many more, they are dropped. */
const OVERFLOW_CONNECTIONS = 256;

/** An HTTP port with admission and limits. */
export class Listener {
  readonly #options: ListenerOptions;
  readonly #servers: http.Server[] = [];
  readonly #overflow = new WeakSet<Socket>();
  readonly #responses = new WeakMap<Duplex, http.ServerResponse>();
  #connections = 0;

  constructor(options: ListenerOptions) {
    this.#options = options;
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
        this.close();
        if (port === 0) return this.listen({ host, port });
        throw error;
      }
    }
    return { host, port: bound };
  }

  close(): void {
    for (const server of this.#servers.splice(0)) server.close().closeAllConnections();
  }

  async #bind(host: string, port: number): Promise<number> {
    const { limits } = this.#options;
    const server = http.createServer({
      // A push takes as long as it takes. Only its headers have a deadline.
      requestTimeout: 0,
      headersTimeout: limits.headerMs,
      connectionsCheckingInterval: limits.headerMs / 10,
      keepAliveTimeout: KEEP_ALIVE_MS,
      maxHeaderSize: limits.headerBytes,
      requireHostHeader: false,
      keepAlive: true,
      keepAliveInitialDelay: 30_000,
    });
    server.maxHeadersCount = 0;
    server.maxConnections = limits.connectionsPerListener + OVERFLOW_CONNECTIONS;
    server.on('connection', (socket) => this.#count(socket));
    // Whether to continue is the upstream's decision, so `Expect` is not answered here.
    for (const event of ['request', 'checkContinue', 'checkExpectation']) {
      server.on(event, (request, response) => this.#serve(request, response));
    }
    server.on('connect', (request, socket) =>
      this.#hangUp(socket, new Failure('refused', 'CONNECT is not supported'), request),
    );
    server.on('clientError', (error, socket) => this.#onClientError(error, socket));

    await once(server.listen({ host, port, backlog: 4096 }), 'listening');
    // Failing to accept one connection, for want of descriptors, must not end the process.
    server.on('error', () => {});
    this.#servers.push(server);
    return (server.address() as AddressInfo).port;
  }

  #count(socket: Socket): void {
    if (this.#connections >= this.#options.limits.connectionsPerListener) {
      this.#overflow.add(socket);
      return;
    }
    this.#connections++;
    socket.once('close', () => this.#connections--);
  }

  #serve(request: http.IncomingMessage, response: http.ServerResponse): void {
    const { admit, handle, onRefusal, limits } = this.#options;
    this.#responses.set(request.socket, response);
    const failure = this.#overflow.has(request.socket)
      ? new Failure(
          'overloaded',
          `more than ${limits.connectionsPerListener} connections are open`,
          'try again shortly',
        )
      : (admit(request) ?? handle(request, response));
    if (!failure) return;
    onRefusal(failure, request.socket, request);
    replyWithFailure(response, failure);
  }

  #onClientError(error: Error, socket: Duplex): void {
    const { headerBytes, headerMs } = this.#options.limits;
    const code = codeOf(error);
    const response = this.#responses.get(socket);
    const isMidResponse = response?.headersSent && !(response.writableEnded && response.req.complete);
    const isGone = code === 'HPE_INVALID_EOF_STATE' || !/^(HPE_|ERR_HTTP_)/.test(code);
    // The parser complains again about each further packet of a request that has had its answer.
    if (socket.writableEnded && !isGone) return;
    if (isGone || isMidResponse) {
      socket.destroy();
    } else if (code === 'HPE_HEADER_OVERFLOW') {
      this.#hangUp(socket, new Failure('headers-too-large', `the headers are larger than ${formatBytes(headerBytes)}`));
    } else if (code === 'ERR_HTTP_REQUEST_TIMEOUT') {
      this.#hangUp(
        socket,
        new Failure('headers-too-slow', `the headers did not arrive within ${formatDuration(headerMs)}`),
      );
    } else {
      this.#hangUp(socket, new Failure('malformed', `this is not valid HTTP (${code})`, 'use http://, not https://'));
    }
  }

  #hangUp(socket: Duplex, failure: Failure, request?: http.IncomingMessage): void {
    this.#options.onRefusal(failure, socket as Socket, request);
    closeWithFailure(socket, failure);
  }
}
