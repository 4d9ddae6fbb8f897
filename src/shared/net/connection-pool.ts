import { LIMITS, MINUTE, SECOND } from '../limits.ts';
import type { Wire } from './wire.ts';

/** Servers close idle connections after 2 s or more. */
const POOLED_IDLE_MS = SECOND;
/** A request that cannot be repeated gets no used connection for this long after the server has closed an idle one. */
const DISTRUST_MS = MINUTE;

export interface Pooled {
  readonly wire: Wire;
  readonly openedAt: number;
  readonly isReused: boolean;
}

interface Idle extends Pooled {
  readonly idleSince: number;
  readonly expiry: NodeJS.Timeout;
}

/** A request that waits for its connection, or for the head of its reply. */
export interface Unanswered {
  readonly bytesWritten: number;
}

/** Keep-alive connections to one server. */
export class ConnectionPool {
  /** Parallel pulls watch these, and give way to one that a gateway seems to have queued. */
  readonly unanswered = new Set<Unanswered>();
  readonly #connect: () => Promise<Wire>;
  readonly #longestAgeMs: number;
  /** The most recently used is last. */
  readonly #idle: Idle[] = [];
  #serverClosedAt = Number.NEGATIVE_INFINITY;

  /** A connection that is older than `longestAgeMs` is not used again. */
  constructor(connect: () => Promise<Wire>, longestAgeMs: number) {
    this.#longestAgeMs = longestAgeMs;
    this.#connect = connect;
  }

  async take(isRepeatable: boolean): Promise<Pooled> {
    const newest = this.#idle.at(-1);
    if (!newest || performance.now() - newest.idleSince >= this.#longestIdleMs(isRepeatable)) return this.open();
    this.#idle.pop();
    clearTimeout(newest.expiry);
    newest.wire.socket.ref();
    return newest;
  }

  /** Always makes a new connection. */
  async open(): Promise<Pooled> {
    const connecting = { bytesWritten: 0 };
    this.unanswered.add(connecting);
    const wire = await this.#connect().finally(() => this.unanswered.delete(connecting));
    const distrustIfIdle = () => {
      if (this.#idle.some((idle) => idle.wire === wire)) this.distrust();
    };
    wire.on('surplus', distrustIfIdle);
    wire.socket.on('end', distrustIfIdle);
    wire.socket.on('error', distrustIfIdle);
    return { wire, openedAt: performance.now(), isReused: false };
  }

  giveBack({ wire, openedAt }: Pooled): void {
    const { socket } = wire;
    const now = performance.now();
    const hasServerClosed = socket.readableEnded || !socket.writable;
    if (hasServerClosed) this.distrust();
    if (hasServerClosed || now - openedAt > this.#longestAgeMs) {
      socket.destroy();
      return;
    }
    socket.unref();
    // All wait equally long, so the one that expires is the first.
    const expiry = setTimeout(() => this.#closeOldest(), POOLED_IDLE_MS).unref();
    this.#idle.push({ wire, openedAt, isReused: true, idleSince: now, expiry });
  }

  /** Call when the server has closed a connection without notice. The other idle ones are likely to go the same way. */
  distrust(): void {
    this.#serverClosedAt = performance.now();
    this.closeIdle();
  }

  closeIdle(): void {
    while (this.#idle.length > 0) this.#closeOldest();
  }

  /**
   * A request on a connection that the server is just closing is lost, and one that cannot be repeated is lost for good.
   * So that kind gets only a connection that has just answered, from a server that has not been closing idle ones.
   */
  #longestIdleMs(isRepeatable: boolean): number {
    if (isRepeatable) return POOLED_IDLE_MS;
    const isDistrusted = performance.now() - this.#serverClosedAt < DISTRUST_MS;
    return isDistrusted ? 0 : LIMITS.writeReuseMs;
  }

  #closeOldest(): void {
    const oldest = this.#idle.shift();
    clearTimeout(oldest?.expiry);
    oldest?.wire.socket.destroy();
  }
}
