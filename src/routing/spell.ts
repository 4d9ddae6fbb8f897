import { type MissKind, type Patience, patienceMs } from './decision.ts';
import type { Route } from './route.ts';
import type { Server } from './server.ts';

const PAUSE_MS = { least: 50, most: 500 };

/** The misses of one request since its client last got something, and how long they may go on. */
export class Spell {
  replays = 0;
  fruitlessRereads = 0;
  readonly #route: Route;
  readonly #since: number;
  #deadline = Number.NEGATIVE_INFINITY;
  #waitedAt?: number;

  constructor(
    route: Route,
    /** What the client has had. */
    readonly bytes: number,
  ) {
    this.#route = route;
    this.#since = route.clock.now();
  }

  get leftMs(): number {
    return this.#deadline - this.#route.clock.now();
  }

  get backoffMs(): number {
    return Math.min(Math.max((this.#route.clock.now() - this.#since) / 4, PAUSE_MS.least), PAUSE_MS.most);
  }

  /** It has been waiting for an outage to end. */
  waited(): void {
    this.#waitedAt = this.#route.clock.now();
  }

  /** Sets the time that is left after a miss at `server`. */
  allow(patience: Patience, miss: MissKind, server: Server): void {
    const { servers, times, limits } = this.#route;
    // An outage that is old news gets no new grace with each request.
    const oldNews = patience === 'grace' && server.state !== 'degraded' ? server.trouble?.since : undefined;
    const own = Math.min(this.#since, oldNews ?? this.#since) + patienceMs(patience, times);
    // One server's error must not end the wait for another's outage.
    if (servers.all.some(({ health }) => health === 'down')) this.#deadline = Math.max(this.#deadline, own);
    else if (miss === 'refused' || this.#waitedAt === undefined) this.#deadline = own;
    // A server that has just come back may answer errors for a moment.
    else this.#deadline = Math.max(own, Math.min(this.#deadline, this.#waitedAt + limits.settlingMs));
  }
}
