import { once } from 'node:events';
import http from 'node:http';
import net, { type AddressInfo, type Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { codeOf, Failure } from '../../shared/failure.ts';
import { LIMITS, MINUTE, SECOND } from '../../shared/limits.ts';
import { isLoopback } from '../../shared/net/addresses.ts';
import type { Address } from '../../shared/settings/values.ts';
import { closeWithFailure } from '../bodies/error-reply.ts';
import type { Callers } from './callers.ts';
import { ClientConnection, HANG_UP_LINGER_MS } from './client-connection.ts';
import { type Place, Places } from './places.ts';
import { headTooLarge } from './request-wire.ts';
import { noteAcceptedConnection, type TimeShare } from './time-share.ts';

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
  callers: Callers;
  /** The most connections of one account or machine. */
  share: number;
  handle(incoming: Incoming): Outcome;
  onRefusal(refusal: Refusal): void;
}

/** This many connections that are turned away stay open for a moment. Further ones are closed behind their answer. */
const LINGERING_CONNECTIONS = 256;

/** An HTTP port with limits. */
export class Listener {
  readonly #options: ListenerOptions;
  readonly #http: http.Server;
  readonly #ports: net.Server[] = [];
  readonly #places: Places;
  readonly #sockets = new Set<Socket>();
  /** By place, and by the streams that Node parses. */
  readonly #clients = new WeakMap<Place | Duplex, ClientConnection>();
  #lingering = 0;

  constructor(options: ListenerOptions) {
    this.#options = options;
    this.#places = new Places({
      ...options,
      serve: (place) => this.#serve(place),
      moved: (place) => this.#clients.get(place)?.wire.resumeIfWanted(),
      turnAway: (place, failure) => this.#turnAway(place, failure),
    });
    // This server never listens, and only parses the streams that it is handed.
    this.#http = http.createServer({
      // A push takes as long as it takes, and the wire has a deadline for heads.
      requestTimeout: 0,
      keepAliveTimeout: CLIENT_IDLE_MS,
      maxHeaderSize: LIMITS.headerBytes,
      requireHostHeader: false,
    });
    // Node drops further lines without a word, so it keeps one more than is allowed, by which we notice them.
    this.#http.maxHeadersCount = LIMITS.headerLines + 1;
    // Whether to continue is the upstream's decision, so `Expect` is not answered here.
    for (const event of ['request', 'checkContinue', 'checkExpectation'])
      this.#http.on(event, (request, response) => this.#onRequest(request, response));
    this.#http.on('connect', (request, stream) => {
      // Node has taken its own listener for errors off the stream.
      stream.on('error', () => {});
      this.#hangUp(this.#clientOf(stream), new Failure('refused', 'CONNECT is not supported'), request);
    });
    this.#http.on('clientError', (error, stream) => this.#onClientError(error, this.#clientOf(stream)));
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
    for (const socket of this.#sockets) socket.destroy();
  }

  async #bind(host: string, port: number): Promise<number> {
    const server = net.createServer({ allowHalfOpen: true, pauseOnConnect: true }, (socket) => this.#accept(socket));
    server.maxConnections = LIMITS.socketsPerListener;
    await once(server.listen({ host, port, backlog: 4096 }), 'listening');
    // Failing to accept one connection, for want of descriptors, must not end the process.
    server.on('error', () => {});
    this.#ports.push(server);
    return (server.address() as AddressInfo).port;
  }

  #accept(socket: Socket): void {
    noteAcceptedConnection();
    // A connection that was reset while it waited to be accepted has no address, and needs no place.
    if (!socket.remoteAddress) {
      socket.destroy();
      return;
    }
    this.#sockets.add(socket);
    socket.once('close', () => this.#sockets.delete(socket));
    socket.on('error', () => {});
    this.#places.add(socket);
  }

  #serve(place: Place): void {
    const client: ClientConnection = new ClientConnection(place.socket, {
      callers: this.#options.callers,
      time: () => place.party?.time as TimeShare,
      onBadHead: (failure) => this.#hangUp(client, failure),
      parse: (stream) => {
        this.#clients.set(stream, client);
        this.#http.emit('connection', stream);
      },
    });
    this.#clients.set(place, client);
    client.startParser();
    client.socket.setNoDelay().setKeepAlive(true, CLIENT_KEEP_ALIVE_MS).resume();
  }

  #turnAway(place: Place, failure: Failure): void {
    const { socket } = place;
    const client = this.#clients.get(place);
    this.#options.onRefusal({ failure, client: socket.remoteAddress });
    if (client) client.turnAway(failure);
    else this.#closeUnread(socket, failure);
  }

  #closeUnread(socket: Socket, failure: Failure): void {
    closeWithFailure(socket, failure);
    const lingerMs = this.#lingering < LINGERING_CONNECTIONS ? HANG_UP_LINGER_MS : 0;
    this.#lingering++;
    setTimeout(() => {
      this.#lingering--;
      socket.destroy();
    }, lingerMs).unref();
  }

  #onRequest(request: http.IncomingMessage, response: http.ServerResponse): void {
    const client = this.#clientOf(request.socket);
    if (request.rawHeaders.length > 2 * LIMITS.headerLines) {
      this.#hangUp(client, headTooLarge());
      return;
    }
    const incoming: Incoming = { client, request, response, closed: client.begin(response) };
    const refuse = (failure: Failure | undefined) => {
      if (!failure) return;
      this.#options.onRefusal({ failure, client: client.socket.remoteAddress, request, account: incoming.account });
      client.refuse(response, failure);
    };
    const outcome = this.#options.handle(incoming);
    if (outcome instanceof Promise) void outcome.then(refuse);
    else refuse(outcome);
  }

  #onClientError(error: Error, client: ClientConnection): void {
    const code = codeOf(error);
    const isGone = code === 'HPE_INVALID_EOF_STATE' || !code.startsWith('HPE_');
    if (isGone) client.socket.destroy();
    // The parser complains again when a client that has had its answer closes.
    else if (!client.socket.writableEnded) this.#hangUp(client, parseFailure(code));
  }

  #hangUp(client: ClientConnection, failure: Failure, request?: http.IncomingMessage): void {
    this.#options.onRefusal({ failure, client: client.socket.remoteAddress, request });
    client.hangUp(failure);
  }

  #clientOf(stream: Duplex): ClientConnection {
    return this.#clients.get(stream) as ClientConnection;
  }
}

function parseFailure(code: string): Failure {
  if (code === 'HPE_HEADER_OVERFLOW') return headTooLarge();
  return new Failure('malformed', `this is not valid HTTP (${code})`, 'use http://, not https://');
}
