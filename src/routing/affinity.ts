import type { Clock } from '../clock.ts';
import { LIMITS } from '../limits.ts';
import type { Exchange } from '../transfer/exchange.ts';
import type { Upstream } from './upstream.ts';
import type { UpstreamList } from './upstreams.ts';

interface Kind {
  partOfPush: boolean;
  isWrite: boolean;
}

/**
 * Keeps a push at one upstream. A push is HEADs that ask which files are missing, and then writes; a template that is
 * split between two registries is in neither. Nothing tells one push from another, so this holds for all of them.
 */
export class Affinity {
  readonly #clock: Clock;
  /** The requests that are at the upstream, or waiting for it, and whether each has been sent. */
  readonly #members = new Map<Exchange, boolean>();
  #upstream?: Upstream;
  #hasWrites = false;
  #lastSentAt = Number.NEGATIVE_INFINITY;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Where a request may go, in order of preference. */
  candidates(list: UpstreamList, { partOfPush, isWrite }: Kind, isUnderWay: boolean): Upstream[] {
    const { all, writable } = list;
    if (!partOfPush || all.length === 1) return isWrite ? writable : all;
    const bound = this.#bound(list, isWrite, isUnderWay);
    if (bound) return [bound];
    const recent = writable.filter((upstream) => upstream === this.#upstream && this.#quietMs < LIMITS.pushPrefersMs);
    return [...new Set([...recent, ...writable, ...(isWrite ? [] : all)])];
  }

  /** Call when a request begins. One that is bound then stays so, however long it has to wait. */
  join(list: UpstreamList, exchange: Exchange, { partOfPush, isWrite }: Kind, isUnderWay: boolean): void {
    if (!partOfPush || list.all.length === 1) return;
    if (isWrite && this.#bound(list, isWrite, isUnderWay)) this.#members.set(exchange, false);
    void exchange.closed.then(() => {
      if (this.#members.get(exchange)) this.#lastSentAt = this.#clock.now();
      this.#members.delete(exchange);
    });
  }

  /** Call just before sending. False if another request has bound the push to another upstream meanwhile. */
  claim(list: UpstreamList, exchange: Exchange, { partOfPush, isWrite }: Kind, upstream: Upstream): boolean {
    if (!partOfPush || list.all.length === 1 || !list.writable.includes(upstream)) return true;
    if ((this.#bound(list, isWrite, false) ?? upstream) !== upstream) return false;
    // HEADs alone may be a pull's or a monitor's, and must not keep the binding of an old push alive.
    const isBound = this.#hasWrites && this.#quietMs < LIMITS.pushBindsMs;
    if (!isWrite && isBound) return true;
    this.#upstream = upstream;
    this.#hasWrites = isWrite;
    this.#members.set(exchange, true);
    return true;
  }

  get #quietMs(): number {
    return this.#members.size > 0 ? 0 : this.#clock.now() - this.#lastSentAt;
  }

  /** A HEAD is free to move until there has been a write. A reload may have taken the upstream off the list. */
  #bound({ writable }: UpstreamList, isWrite: boolean, isUnderWay: boolean): Upstream | undefined {
    const isRecent = this.#quietMs < (isUnderWay ? LIMITS.underWayMs : LIMITS.pushBindsMs);
    return isRecent && (isWrite || this.#hasWrites)
      ? writable.find((upstream) => upstream === this.#upstream)
      : undefined;
  }
}
