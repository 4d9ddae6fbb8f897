import type { SessionKeeper } from '../auth/session-keeper.ts';
import type { Clock } from '../clock.ts';

/** After a push's last request, its next one is refused rather than sent elsewhere for this long... */
const PUSH_BINDS_MS = 15_000;
/** ...and for this long it stays with the same server as long as that one works. */
const PUSH_PREFERS_MS = 120_000;

/** The servers of one service, in order of preference. */
export class Upstreams {
  readonly #clock: Clock;
  #push?: { server: SessionKeeper; running: number; endedAt: number };

  constructor(
    readonly servers: SessionKeeper[],
    clock: Clock,
  ) {
    this.#clock = clock;
  }

  /** The servers to try, in order. Those that are down are tried only when all are. */
  candidates(partOfPush: boolean): SessionKeeper[] {
    if (this.servers.length === 1) return this.servers;
    const pushingTo = partOfPush ? this.#pushServer() : undefined;
    if (pushingTo) return [pushingTo];
    const ready = this.servers.filter((server) => server.isReady);
    return ready.length > 0 ? ready : this.servers;
  }

  /** A push is several requests, and a template that is split between two registries is in neither. */
  notePush(server: SessionKeeper, ended: Promise<void>): void {
    if (this.#push?.server !== server) this.#push = { server, running: 0, endedAt: 0 };
    const push = this.#push;
    push.running++;
    void ended.then(() => {
      push.running--;
      push.endedAt = this.#clock.now();
    });
  }

  #pushServer(): SessionKeeper | undefined {
    if (!this.#push) return undefined;
    const { server, running, endedAt } = this.#push;
    const quietMs = running > 0 ? 0 : this.#clock.now() - endedAt;
    return quietMs < (server.isReady ? PUSH_PREFERS_MS : PUSH_BINDS_MS) ? server : undefined;
  }
}
