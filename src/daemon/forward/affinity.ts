import { LIMITS, MINUTE, SECOND } from '../../shared/limits.ts';
import type { Exchange } from '../bodies/exchange.ts';
import type { Clock } from '../clock.ts';
import type { Upstream } from '../upstreams/upstream.ts';
import type { UpstreamList } from '../upstreams/upstreams.ts';

/** For this long after its last request, a push waits for its upstream rather than move. */
const PUSH_TIED_MS = 15 * SECOND;
/** For this long after its last request, a push stays with its upstream if that is up. */
const PUSH_PREFERS_MS = 2 * MINUTE;

/** What affinity needs to know of a request. */
interface Request {
  exchange: Exchange;
  permit: { partOfPush: boolean; isWrite: boolean };
  context: { upstreams: UpstreamList; activity?: { isUnderWay: boolean } };
}

/**
 * Keeps a push at one upstream, because a template that is split between two registries is in neither. A push is HEADs
 * that ask which files are missing, and then writes. Nothing tells one push from another, so all of them count as one.
 *
 * For a short time after its last request, the push is tied to its upstream: it waits for that one rather than move.
 * For a longer time it only prefers that upstream. The tie lasts longer while a large transfer is under way.
 */
export class Affinity {
  readonly #clock: Clock;
  /** The running requests of the push. The push is not quiet while there is one. */
  readonly #running = new Map<Exchange, 'waiting' | 'sent'>();
  #push?: { upstream: Upstream; hasWritten: boolean };
  #lastEndedAt = Number.NEGATIVE_INFINITY;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Call when a request begins. A write that is tied then keeps the tie alive, however long it has to wait. */
  join(request: Request): void {
    const { exchange, permit } = request;
    if (!canBeSplit(request)) return;
    if (permit.isWrite && this.#tiedUpstream(request)) this.#running.set(exchange, 'waiting');
    void exchange.closed.then(() => {
      if (this.#running.get(exchange) === 'sent') this.#lastEndedAt = this.#clock.now();
      this.#running.delete(exchange);
    });
  }

  /** Where a request may go, in order of preference. */
  candidates(request: Request, isUnderWay: boolean): Upstream[] {
    const { all, writable } = request.context.upstreams;
    const allowed = request.permit.isWrite ? writable : all;
    if (!canBeSplit(request)) return allowed;
    const tied = this.#tiedUpstream(request, isUnderWay);
    if (tied) return [tied];
    const preferred = this.#recentUpstream(request, PUSH_PREFERS_MS);
    const inOrder = preferred ? [preferred, ...writable, ...allowed] : [...writable, ...allowed];
    return [...new Set(inOrder)];
  }

  /** Call just before sending. Returns false if another request has tied the push to another upstream meanwhile. */
  claim(request: Request, upstream: Upstream): boolean {
    const { exchange, permit, context } = request;
    if (!canBeSplit(request) || !context.upstreams.writable.includes(upstream)) return true;
    const tied = this.#tiedUpstream(request);
    if (tied && tied !== upstream) return false;
    // A HEAD may be a pull's or a monitor's, so it must not keep the tie of an earlier write alive.
    if (tied && !permit.isWrite) return true;
    this.#push = { upstream, hasWritten: permit.isWrite };
    this.#running.set(exchange, 'sent');
    return true;
  }

  /** A HEAD is free to move until the push has written something. */
  #tiedUpstream(request: Request, isUnderWay = request.context.activity?.isUnderWay): Upstream | undefined {
    if (!request.permit.isWrite && !this.#push?.hasWritten) return undefined;
    return this.#recentUpstream(request, isUnderWay ? LIMITS.underWayMs : PUSH_TIED_MS);
  }

  /** The push's upstream, if the push has been quiet for less than `withinMs`, and no reload has taken it off the list. */
  #recentUpstream({ context }: Request, withinMs: number): Upstream | undefined {
    const quietMs = this.#running.size > 0 ? 0 : this.#clock.now() - this.#lastEndedAt;
    if (quietMs >= withinMs) return undefined;
    return context.upstreams.writable.find((upstream) => upstream === this.#push?.upstream);
  }
}

function canBeSplit({ permit, context }: Request): boolean {
  return permit.partOfPush && context.upstreams.all.length > 1;
}
