import type { Clock } from '../clock.ts';
import type { Settings } from '../config/settings.ts';
import { LIMITS } from '../limits.ts';
import { Bandwidth } from '../transfer/bandwidth.ts';
import { BufferPool } from '../transfer/buffer-pool.ts';
import type { Admitted, ForwardingListener } from '../transfer/exchange.ts';
import { ReadAheadPool } from '../transfer/read-ahead-pool.ts';
import { Activity } from './activity.ts';
import { Affinity } from './affinity.ts';
import { forward } from './forward.ts';
import type { Observer, Permit, Route } from './request.ts';
import type { UpstreamList } from './upstreams.ts';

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
    const route: Route = {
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
      route.pullStreams = settings.pullStreams;
      route.activity = this.activity;
      route.bandwidth = this.#bandwidth;
      // A new limit also holds for the transfers that are running.
      this.#bandwidth.up.bytesPerSecond = settings.bytesPerSecond;
      this.#bandwidth.down.bytesPerSecond = settings.bytesPerSecond;
    }
    return (admitted, permit) => forward(route, admitted, permit);
  }
}
