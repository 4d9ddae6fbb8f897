import { LIMITS } from '../shared/limits.ts';
import type { Settings } from '../shared/settings/settings.ts';
import { Bandwidth } from './bodies/bandwidth.ts';
import { BufferPool } from './bodies/buffer-pool.ts';
import { Download } from './bodies/download.ts';
import { type Admitted, Exchange, type ForwardingListener } from './bodies/exchange.ts';
import { indexOfHeader, requestHeaders } from './bodies/headers.ts';
import { Upload } from './bodies/upload.ts';
import type { Clock } from './clock.ts';
import { Activity } from './forward/activity.ts';
import { Affinity } from './forward/affinity.ts';
import type { Observer, Permit, RoutingContext, UpstreamRequest } from './forward/request.ts';
import { answer } from './forward/retry-loop.ts';
import { splitIfLarge } from './parallel/parallel-pull.ts';
import { ReadAheadPool } from './parallel/read-ahead-pool.ts';
import type { UpstreamList } from './upstreams/upstreams.ts';

/** Takes requests from the gate. It holds what must outlive a reload: memory, the bandwidth limit and a push's server. */
export class Router {
  readonly pool = new BufferPool(LIMITS.bufferBytes);
  readonly readAhead = new ReadAheadPool();
  readonly activity: Activity;
  readonly #bandwidth = { up: new Bandwidth(), down: new Bandwidth() };
  readonly #shared: Pick<RoutingContext, 'clock' | 'observer' | 'affinity'>;

  constructor(clock: Clock, observer: Observer) {
    this.activity = new Activity(clock, () => observer.running);
    this.#shared = { clock, observer, affinity: new Affinity(clock) };
  }

  /** Returns the function that forwards a listener's requests under these settings. */
  forwarderFor(listener: ForwardingListener, upstreams: UpstreamList, settings: Settings) {
    const { idleMs, outageMs, graceMs, pullStreams } = settings;
    // A stall has to be noticed before the idle timeout gives up on the request.
    const stallMs = Math.min(settings.stallMs, idleMs / 2);
    const timeouts = { idleMs, stallMs, outageMs, graceMs, settlingMs: LIMITS.settlingMs };
    const activity = listener === 'registry' ? this.activity : undefined;
    const context: RoutingContext = { ...this.#shared, upstreams, timeouts, activity };
    this.#bandwidth.up.setRate(settings.bytesPerSecond);
    this.#bandwidth.down.setRate(settings.bytesPerSecond);

    return (admitted: Admitted, permit: Permit): void => {
      const request = this.#newRequest(context, admitted, permit);
      const { exchange } = request;
      context.observer.began(exchange);
      context.affinity.join(request);
      void exchange.closed.then(() => activity?.ended(exchange));
      const isPull = listener === 'registry' && exchange.method === 'GET';
      if (isPull && pullStreams > 1) splitIfLarge(request, pullStreams, this.readAhead);
      void answer(request);
    };
  }

  #newRequest(context: RoutingContext, admitted: Admitted, permit: Permit): UpstreamRequest {
    const { pool } = this;
    const limit = admitted.listener === 'registry' ? this.#bandwidth : undefined;
    const exchange = new Exchange(admitted, context.timeouts.idleMs);
    const headers = requestHeaders(exchange.request);
    const usesOurCredential = permit.withCredential && indexOfHeader(headers, 'authorization') < 0;
    const upload = new Upload(exchange, pool, limit?.up);
    const download = new Download(exchange, upload, { pool, limit: limit?.down, isRepeatable: permit.repeatable });
    return { context, exchange, permit, headers, usesOurCredential, upload, download, beganAt: context.clock.now() };
  }
}
