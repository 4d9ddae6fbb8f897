import http from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';

/**
 * A POST on a connection that the server is just closing can be neither delivered nor repeated. Servers wait longer
 * than this before they close an idle connection, so that race is all but never run.
 */
const MAX_IDLE_MS = 1000;

/** Keep-alive connections to one server. */
export class ConnectionPool extends http.Agent {
  readonly #connect: () => Promise<Socket>;

  constructor(connect: () => Promise<Socket>) {
    // TLS is the connector's business. Without a name here, the agent works one out for every request.
    super({ keepAlive: true, servername: '' } as http.AgentOptions);
    this.#connect = connect;
  }

  override createConnection(_options: unknown, done: (error: Error | null, socket: Duplex) => void): undefined {
    this.#connect().then((socket) => done(null, socket), done as (error: Error) => void);
  }

  override getName(): string {
    return 'server';
  }

  override keepSocketAlive(socket: Socket): boolean {
    // The agent destroys a pooled socket that times out.
    socket.setTimeout(MAX_IDLE_MS).unref();
    return true;
  }

  override reuseSocket(socket: Socket, request: http.ClientRequest): void {
    socket.setTimeout(0);
    super.reuseSocket(socket, request);
  }

  closeIdle(): void {
    for (const socket of Object.values(this.freeSockets).flat()) socket?.destroy();
  }
}
