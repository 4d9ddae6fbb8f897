import { once } from 'node:events';
import http from 'node:http';
import net, { type AddressInfo, type Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { codeOf, Failure } from '../../shared/failure.ts';
import { LIMITS, MINUTE, SECOND } from '../../shared/limits.ts';
import { isLoopback } from '../../shared/net/addresses.ts';
import type { Address } from '../../shared/settings/values.ts';
import { formatBytes, formatDuration } from '../../shared/units.ts';
import { ClientConnection } from './client-connection.ts';

/** Longer than Go's 90 s, so that the Anka tools close an idle connection first and never race us. */
const CLIENT_IDLE_MS = 2 * MINUTE;
const CLIENT_KEEP_ALIVE_MS = 30 * SECOND;

/** A request whose head has been parsed. */
export interface Incoming {
  client: ClientConnection;
  request: http.IncomingMessage;
  response: http.ServerResponse;
  closed: Promise<void>;
  /** The caller's account, once it has been looked up. */
  account?: string;
}

/** A Failure refuses the request. */
export type Outcome = Failure | undefined | Promise<Failure | undefined>;

export interface Refusal {
  failure: Failure;
  /** The client's address. */
  client?: string;
  /** Unset if no request could be parsed. */
  request?: http.IncomingMessage;
  account?: string;
}

export interface ListenerOptions {
  handle(incoming: Incoming): Outcome;
  onRefusal(refusal: Refusal): void;
}

/** Connections past the limit are kept just long enough to be told so. Past this many more, they are dropped. */
const OVERFLOW_CONNECTIONS = 256;

/** An HTTP port with limits. */
export class Listener {
  readonly #options: ListenerOptions;
  readonly #http: http.Server;
  readonly #ports: net.Server[] = [];
  readonly #clients = new Set<ClientConnection>();
  readonly #clientOf = new WeakMap<Duplex, ClientConnection>();
  #connections = 0;
  #requests = 0;

  constructor(options: ListenerOptions) {
    this.#options = options;
    this.#http = http.createServer({
      // A push takes as long as it takes. Only its headers have a deadline.
      requestTimeout: 0,
      headersTimeout: LIMITS.headerMs,
      connectionsCheckingInterval: LIMITS.headerMs / 10,
      keepAliveTimeout: CLIENT_IDLE_MS,
      maxHeaderSize: LIMITS.headerBytes,
      requireHostHeader: false,
    });
    this.#http.maxHeadersCount = 0;
    // Whether to continue is the upstream's decision, so `Expect` is not answered here.
    for (const event of ['request', 'checkContinue', 'checkExpectation'])
      this.#http.on(event, (request, response) => this.#enqueue(request, response));
    this.#http.on('connect', (request, stream) => {
      // Node has taken its own listener for errors off the stream.
      stream.on('error', () => {});
      this.#hangUp(stream, new Failure('refused', 'CONNECT is not supported'), request);
    });
    this.#http.on('clientError', (error, stream) => this.#onClientError(error, stream));
    // This server never listens, and only parses the streams that it is handed. The event starts its clock for headers.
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
    for (const { socket } of this.#clients) socket.destroy();
  }

  async #bind(host: string, port: number): Promise<number> {
    const options = {
      allowHalfOpen: true,
      noDelay: true,
      keepAlive: true,
      keepAliveInitialDelay: CLIENT_KEEP_ALIVE_MS,
    };
    const server = net.createServer(options, (socket) => this.#accept(socket));
    server.maxConnections = LIMITS.connectionsPerListener + OVERFLOW_CONNECTIONS;
    await once(server.listen({ host, port, backlog: 4096 }), 'listening');
    // Failing to accept one connection, for want of descriptors, must not end the process.
    server.on('error', () => {});
    this.#ports.push(server);
    return (server.address() as AddressInfo).port;
  }

  #accept(socket: Socket): void {
    const isOverLimit = this.#connections >= LIMITS.connectionsPerListener;
    const client: ClientConnection = new ClientConnection(socket, isOverLimit, (stream) => {
      this.#clientOf.set(stream, client);
      this.#http.emit('connection', stream);
    });
    this.#clients.add(client);
    if (!isOverLimit) this.#connections++;
    socket.once('close', () => {
      this.#clients.delete(client);
      if (!isOverLimit) this.#connections--;
    });
    client.start();
  }

  #enqueue(request: http.IncomingMessage, response: http.ServerResponse): void {
    const client = this.#clientOf.get(request.socket) as ClientConnection;
    this.#requests++;
    const overload = this.#overload(client);
    const closed = client.enqueue(request, response, (closed) =>
      this.#serve({ client, request, response, closed }, overload),
    );
    void closed.then(() => this.#requests--);
  }

  #serve(incoming: Incoming, overload: Failure | undefined): void {
    const { client, request, response } = incoming;
    const refuse = (failure: Failure | undefined) => {
      if (!failure) return;
      this.#options.onRefusal({ failure, client: client.socket.remoteAddress, request, account: incoming.account });
      client.refuse(response, failure);
    };
    const outcome = overload ?? this.#options.handle(incoming);
    if (outcome instanceof Promise) void outcome.then(refuse);
    else refuse(outcome);
  }

  /** One connection can carry any number of pipelined requests, so both are counted. */
  #overload({ isOverLimit }: ClientConnection): Failure | undefined {
    const { connectionsPerListener: connections, requestsPerListener: requests } = LIMITS;
    if (!isOverLimit && this.#requests <= requests) return undefined;
    const what = isOverLimit ? `${connections} connections are open` : `${requests} requests are running`;
    return new Failure('overloaded', `more than ${what}`, 'try again shortly');
  }

  #onClientError(error: Error, stream: Duplex): void {
    const { socket } = this.#clientOf.get(stream) as ClientConnection;
    const code = codeOf(error);
    const isGone = code === 'HPE_INVALID_EOF_STATE' || !/^(HPE_|ERR_HTTP_)/.test(code);
    if (isGone) socket.destroy();
    // The parser complains again about each further packet of a request that has had its answer.
    else if (!socket.writableEnded) this.#hangUp(stream, parseFailure(code));
  }

  #hangUp(stream: Duplex, failure: Failure, request?: http.IncomingMessage): void {
    const client = this.#clientOf.get(stream) as ClientConnection;
    this.#options.onRefusal({ failure, client: client.socket.remoteAddress, request });
    client.hangUp(failure);
  }
}

function parseFailure(code: string): Failure {
  const { headerBytes, headerMs } = LIMITS;
  if (code === 'HPE_HEADER_OVERFLOW')
    return new Failure('headers-too-large', `the headers are larger than ${formatBytes(headerBytes)}`);
  if (code === 'ERR_HTTP_REQUEST_TIMEOUT')
    return new Failure('headers-too-slow', `the headers did not arrive within ${formatDuration(headerMs)}`);
  return new Failure('malformed', `this is not valid HTTP (${code})`, 'use http://, not https://');
}
