import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import type { AddressInfo, Socket } from 'node:net';
import { messageOf } from '../../shared/failure.ts';
import { Authority } from './authority.ts';
import { Refusal, type Route, sendJson } from './http.ts';

const REMEMBERED_REQUESTS = 10_000;

/** Deals with a request in the server's place, or returns `continue` to let the server have it. */
export type Fault = (request: http.IncomingMessage, response: http.ServerResponse) => unknown;

/** What the simulated registry and controller have in common. Listens on loopback only. */
export abstract class SandboxServer {
  readonly auth = new Authority();
  /** The latest requests, oldest first. */
  readonly requests: Pick<http.IncomingMessage, 'method' | 'url' | 'headers' | 'rawHeaders' | 'socket'>[] = [];
  readonly #faults = new Set<{ pattern: RegExp; fault: Fault; times: number }>();
  readonly #sockets = new Set<Socket>();
  readonly #tls?: https.ServerOptions;
  #server?: http.Server;
  #port = 0;

  constructor(tls?: https.ServerOptions) {
    this.#tls = tls;
  }

  protected abstract routes(): Route[];

  get url(): string {
    return `${this.#tls ? 'https' : 'http'}://127.0.0.1:${this.#port}`;
  }

  /** On a free port the first time, and on the same one after that. */
  async start(): Promise<this> {
    const server = this.#tls ? https.createServer(this.#tls) : http.createServer();
    server.requestTimeout = 0;
    server.on('connection', (socket: Socket) => {
      this.#sockets.add(socket);
      socket.once('close', () => this.#sockets.delete(socket));
    });
    server.on('request', (request, response) => void this.#serve(request, response));
    server.on('checkContinue', (request, response) => void this.#serve(request, response));
    await once(server.listen({ host: '127.0.0.1', port: this.#port, backlog: 4096 }), 'listening');
    this.#port = (server.address() as AddressInfo).port;
    this.#server = server;
    return this;
  }

  /** Like a crash: connections are cut and sessions are lost. Keys and templates stay. */
  async stop(): Promise<void> {
    const server = this.#server;
    this.#server = undefined;
    this.auth.forgetSessions();
    if (!server) return;
    server.close();
    for (const socket of this.#sockets) socket.destroy();
    await once(server, 'close');
  }

  async restart(): Promise<void> {
    await this.stop();
    await this.start();
  }

  /** Lets `fault` see the next `times` requests whose `METHOD /target` matches. Returns a function that ends it. */
  inject(pattern: RegExp, fault: Fault, times = Number.POSITIVE_INFINITY): () => void {
    const entry = { pattern, fault, times };
    this.#faults.add(entry);
    return () => this.#faults.delete(entry);
  }

  async #serve(request: http.IncomingMessage, response: http.ServerResponse): Promise<void> {
    const { method, url = '', headers, rawHeaders, socket } = request;
    this.requests.push({ method, url, headers, rawHeaders, socket });
    if (this.requests.length > REMEMBERED_REQUESTS) this.requests.shift();
    try {
      for (const entry of this.#faults) {
        if (!entry.pattern.test(`${method} ${url}`)) continue;
        entry.times--;
        if (entry.times <= 0) this.#faults.delete(entry);
        const verdict = await entry.fault(request, response);
        if (verdict !== 'continue') return;
      }
      await this.#route(request, response);
    } catch (error) {
      const status = error instanceof Refusal ? error.status : 500;
      // Once a reply has begun, it can only be cut.
      if (response.headersSent) response.destroy();
      else sendJson(response, status, { status: 'FAIL', message: messageOf(error) });
    }
  }

  async #route(request: http.IncomingMessage, response: http.ServerResponse): Promise<void> {
    const [path, query] = (request.url ?? '').split('?');
    const line = `${request.method} ${path}`;
    if (/^GET \/(livez|readyz)$/.test(line)) return sendJson(response, 200, { status: 'OK', message: '' });
    const [pattern, handler] = [...this.auth.routes(), ...this.routes()].find(([each]) => each.test(line)) ?? [];
    if (!pattern || !handler) throw new Refusal(404, 'Not Found');
    if (!line.startsWith('POST /tap/')) this.auth.authorize(request);
    // Like Go's server, ask for the body only once it is wanted.
    if (request.headers.expect) response.writeContinue();
    const name = decodeURIComponent(pattern.exec(line)?.[1] ?? '');
    const body = await handler({ request, response, query: new URLSearchParams(query), name });
    if (!response.headersSent) sendJson(response, 200, { status: 'OK', message: '', body });
  }
}
