import type { RecentFailure } from '../../shared/contracts/health.ts';
import type { RequestLine } from '../../shared/contracts/log-lines.ts';
import { withQuery } from '../../shared/contracts/log-lines.ts';
import { MINUTE } from '../../shared/limits.ts';
import type { Clock } from '../clock.ts';

const RECENT_FAILURES_MS = 15 * MINUTE;

/** A request that was forwarded, or one that the proxy refused. */
type Ended = Pick<RequestLine, 'method' | 'path' | 'query' | 'status'> &
  Partial<Pick<RequestLine, 'reason' | 'serverMessage'>> & { listener: string };

const MOST_KINDS = 5;

/** The statuses under 500 that count as failures. A 404 is an ordinary answer. */
const REFUSALS = [401, 403, 408, 413, 429];

/** What `status` and `doctor` show of the last minutes. A client that hangs up does not count as a failure. */
export class RecentFailures {
  readonly #clock: Clock;
  /** The latest is last. */
  readonly #kinds = new Map<string, { failure: Omit<RecentFailure, 'lastSecondsAgo'>; at: number }>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  add({ listener, method, path, query, status = 0, reason, serverMessage }: Ended): void {
    if (!reason && status < 500 && !REFUSALS.includes(status)) return;
    const by = reason ? 'proxy' : 'server';
    const message = reason ?? serverMessage ?? '';
    // A key can lack the right to one template, so each that the server forbids is a failure of its own.
    const template = by === 'server' && status === 403 ? withQuery('', query) : '';
    const kind = `${listener} ${by} ${status} ${message} ${template}`;
    const at = this.#clock.now();
    const earlier = this.#kinds.get(kind);
    const count = earlier && at - earlier.at < RECENT_FAILURES_MS ? earlier.failure.count + 1 : 1;
    this.#kinds.delete(kind);
    const last = { lastRequest: `${method} ${path}`, lastQuery: query ?? null };
    this.#kinds.set(kind, { failure: { listener, by, status: status || null, message, count, ...last }, at });
    for (const oldest of [...this.#kinds.keys()].slice(0, -MOST_KINDS)) this.#kinds.delete(oldest);
  }

  /** The latest first. */
  list(): RecentFailure[] {
    const now = this.#clock.now();
    return [...this.#kinds.values()]
      .filter(({ at }) => now - at < RECENT_FAILURES_MS)
      .map(({ failure, at }) => ({ ...failure, lastSecondsAgo: Math.round((now - at) / 1000) }))
      .reverse();
  }
}
