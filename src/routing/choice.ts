import type { Clock } from '../clock.ts';
import type { Permit } from '../gate/policy.ts';
import type { Server } from './server.ts';

/** After a push's last request, its next one waits for the same server rather than go elsewhere for this long... */
const BINDS_MS = { idle: 15_000, underWay: 30_000 };
/** ...and for this long it stays with that server as long as it works. */
const PREFERS_MS = 120_000;

export interface ServerList {
  /** In order of preference. */
  all: Server[];
  /** Those of them that take writes. */
  writable: Server[];
}

/** A push is several requests, and a template that is split between two registries is in neither. */
export class PushTie {
  server?: Server;
  /** Requests that are at the server, or waiting for it. */
  holders = 0;
  lastSentAt = Number.NEGATIVE_INFINITY;
}

/** The servers to which one request may go. It reads their health, and nothing else of them. */
export class Choice {
  readonly #list: ServerList;
  readonly #tie: PushTie;
  readonly #permit: Permit;
  readonly #clock: Clock;
  #held?: Server;
  #wasSent = false;

  constructor(list: ServerList, tie: PushTie, permit: Permit, clock: Clock) {
    this.#list = list;
    this.#tie = tie;
    this.#permit = permit;
    this.#clock = clock;
  }

  /** The best first. Those that are down are among them only when all are. */
  candidates(isUnderWay: boolean): Server[] {
    const { all, writable } = this.#list;
    if (all.length === 1) return all;
    const tied = this.#tiedServer(isUnderWay);
    if (tied) return [tied];
    const { isWrite, partOfPush } = this.#permit;
    // A HEAD may ask which files a push still has to send, so it belongs where the push will go.
    const allowed = isWrite ? writable : partOfPush ? [...new Set([...writable, ...all])] : all;
    const usable = (['up', 'unknown'] as const).flatMap((wanted) => allowed.filter(({ health }) => health === wanted));
    return usable.length > 0 ? usable : allowed;
  }

  /** Call just before sending. False if another request has tied the push to another server meanwhile. */
  claim(server: Server): boolean {
    if (!this.#permit.partOfPush || !this.#permit.isWrite) return true;
    if ((this.#tiedServer(false) ?? server) !== server) return false;
    if (!this.#held) this.#hold(server);
    this.#tie.server = server;
    this.#wasSent = true;
    return true;
  }

  release(): void {
    if (!this.#held) return;
    this.#tie.holders--;
    if (this.#wasSent) this.#tie.lastSentAt = this.#clock.now();
  }

  #tiedServer(isUnderWay: boolean): Server | undefined {
    const { server, holders, lastSentAt } = this.#tie;
    if (this.#held || !this.#permit.partOfPush) return this.#held;
    // A reload may have taken it off the list.
    if (!server || !this.#list.writable.includes(server)) return undefined;
    const quietMs = holders > 0 ? 0 : this.#clock.now() - lastSentAt;
    if (quietMs >= BINDS_MS[isUnderWay ? 'underWay' : 'idle'])
      return quietMs < PREFERS_MS && server.health === 'up' ? server : undefined;
    if (this.#permit.isWrite) this.#hold(server);
    return server;
  }

  #hold(server: Server): void {
    this.#held = server;
    this.#tie.holders++;
  }
}
