import { LIMITS } from '../shared/limits.ts';
import type { Settings } from '../shared/settings/settings.ts';
import { Bandwidth } from './bodies/bandwidth.ts';
import { BufferPool } from './bodies/buffer-pool.ts';
import type { Admitted, ForwardingListener } from './bodies/exchange.ts';
import type { Clock } from './clock.ts';
import { Activity } from './forward/activity.ts';
import { Affinity } from './forward/affinity.ts';
import { forward } from './forward/forward.ts';
import type { Observer, Permit, RoutingContext } from './forward/request.ts';
import { ReadAheadPool } from './parallel/read-ahead-pool.ts';
import type { UpstreamList } from './upstreams/upstreams.ts';

/** Holds what all requests share, and what must outlive a reload: memory, the bandwidth limit and a push's server. */
export class Router {
  readonly pool = new BufferPool(LIMITS.bufferBytes);
  readonly readAhead = new ReadAheadPool();
  readonly activity: Activity;
  readonly #bandwidth = { up: new Bandwidth(), down: new Bandwidth() };
  readonly #affinity: Affinity;
  readonly #clock: Clock;
  readonly #observer: Observer;

  constructor(clock: Clock, observer: Observer) {
    this.#clock = clock;
    this.#observer = observer;
    this.activity = new Activity(clock, () => observer.running);
    this.#affinity = new Affinity(clock);
  }

  /** Returns the function that forwards a listener's requests under these settings. */
  forwarderFor(
    listener: ForwardingListener,
    upstreams: UpstreamList,
    settings: Settings,
  ): (admitted: Admitted, permit: Permit) => void {
    const { idleMs, outageMs, graceMs } = settings;
    // A stall has to be noticed before the idle timeout gives up on the request.
    const stallMs = Math.min(settings.stallMs, idleMs / 2);
    const context: RoutingContext = {
      upstreams,
      affinity: this.#affinity,
      readAhead: this.readAhead,
      pullStreams: 1,
      timeouts: { idleMs, stallMs, outageMs, graceMs, settlingMs: LIMITS.settlingMs },
      observer: this.#observer,
      pool: this.pool,
      clock: this.#clock,
    };
    if (listener === 'registry') {
      context.pullStreams = settings.pullStreams;
      context.activity = this.activity;
      context.bandwidth = this.#bandwidth;
      this.#bandwidth.up.setRate(settings.bytesPerSecond);
      this.#bandwidth.down.setRate(settings.bytesPerSecond);
    }
    return (admitted, permit) => forward(context, admitted, permit);
  }
}
