import type { Unanswered } from '../../shared/net/connection-pool.ts';
import type { Clock } from '../clock.ts';
import type { Upstream } from '../upstreams/upstream.ts';

/** Longer than a lost packet or a TLS handshake takes on a long link, and half of the time that a health check gets. */
const QUEUED_AFTER_MS = 1500;
const LOOK_MS = 100;

/**
 * Calls `onQueued` if a request to the upstream has neither been answered nor sent more of its body for a while. A
 * gateway may be holding it until a piece's connection closes. Returns a function that ends the watch.
 */
export function watchForQueuedRequest(upstream: Upstream, clock: Clock, onQueued: () => void): () => void {
  const unanswered = () => [...upstream.keeper.login.endpoint.pool.unanswered];
  // A request that was waiting before the first piece is not waiting for a piece's connection.
  const earlier = new WeakMap(unanswered().map((request) => [request, request.bytesWritten]));
  const marks = new WeakMap<Unanswered, { bytesWritten: number; since: number }>();

  function isQueued(request: Unanswered): boolean {
    const { bytesWritten } = request;
    if (earlier.get(request) === bytesWritten) return false;
    const mark = marks.get(request);
    if (mark?.bytesWritten === bytesWritten) return clock.now() - mark.since >= QUEUED_AFTER_MS;
    marks.set(request, { bytesWritten, since: clock.now() });
    return false;
  }

  function look(): void {
    if (unanswered().some(isQueued)) onQueued();
    else cancelTimer = clock.after(LOOK_MS, look);
  }

  let cancelTimer = clock.after(LOOK_MS, look);
  return () => cancelTimer();
}
