import type { Socket } from 'node:net';
import { LIMITS } from '../limits.ts';
import { Wire } from './wire.ts';

export interface Pooled {
  wire: Wire;
  openedAt: number;
  /** Unset on a new connection. */
  idleSince?: number;
}

/** Keep-alive connections to one server. */
export class ConnectionPool {
  readonly #connect: () => Promise<Socket>;
  /** The most recently used is last. */
  #idle: Pooled[] = [];
  #sweeper?: NodeJS.Timeout;
  #serverClosedAt = Number.NEGATIVE_INFINITY;

  constructor(connect: () => Promise<Socket>) {
    this.#connect = connect;
  }

  /**
   * A request on a connection that the server is just closing is lost, and one that cannot be repeated is lost for good.
   * So that kind gets only a connection that has just answered, from a server that has not been closing idle ones.
   */
  async take(isRepeatable: boolean): Promise<Pooled> {
    const now = performance.now();
    const trustedMs = now - this.#serverClosedAt < LIMITS.distrustMs ? 0 : LIMITS.writeReuseMs;
    const newest = this.#idle.at(-1);
    if (!newest || now - (newest.idleSince ?? 0) >= (isRepeatable ? LIMITS.pooledIdleMs : trustedMs))
      return this.open();
    this.#idle.pop();
    newest.wire.socket.ref();
    return newest;
  }

  async open(): Promise<Pooled> {
    const pooled = { wire: new Wire(await this.#connect()), openedAt: performance.now() };
    const onUnasked = () => this.#idle.includes(pooled) && this.distrust();
    pooled.wire.onSurplus = onUnasked;
    pooled.wire.socket.on('end', onUnasked).on('error', onUnasked);
    return pooled;
  }

  giveBack(pooled: Pooled): void {
    const { socket } = pooled.wire;
    pooled.idleSince = performance.now();
    if (socket.readableEnded || !socket.writable) this.distrust();
    if (!socket.writable || socket.readableEnded || pooled.idleSince - pooled.openedAt > LIMITS.pooledAgeMs) {
      socket.destroy();
      return;
    }
    socket.unref();
    this.#idle.push(pooled);
    this.#sweeper ??= setTimeout(() => this.#sweep(), LIMITS.pooledIdleMs).unref();
  }

  /** The server has closed a connection without notice. The other idle ones are likely to go the same way. */
  distrust(): void {
    this.#serverClosedAt = performance.now();
    this.closeIdle();
  }

  closeIdle(): void {
    for (const { wire } of this.#idle.splice(0)) wire.socket.destroy();
  }

  #sweep(): void {
    const cutoff = performance.now() - LIMITS.pooledIdleMs;
    while ((this.#idle[0]?.idleSince ?? cutoff) < cutoff) this.#idle.shift()?.wire.socket.destroy();
    this.#sweeper = this.#idle.length > 0 ? this.#sweeper?.refresh() : undefined;
  }
}
