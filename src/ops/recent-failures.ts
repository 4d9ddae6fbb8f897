import type { Clock } from '../clock.ts';
import { LIMITS } from '../limits.ts';
import { formatDuration } from '../units.ts';
import type { RequestLine } from './request-line.ts';

/** Requests that have failed in the same way. */
export interface RecentFailure {
  listener: string;
  /** The upstream's own error, or the proxy's. */
  by: 'server' | 'proxy';
  status: number | null;
  message: string;
  count: number;
  lastSecondsAgo: number;
  lastRequest: string;
}

const MOST_KINDS = 5;

/** What `status` and `doctor` show of the last minutes. A 404 is an ordinary answer, and a client that leaves no failure. */
export class RecentFailures {
  readonly #clock: Clock;
  /** The latest is last. */
  readonly #kinds = new Map<string, { failure: Omit<RecentFailure, 'lastSecondsAgo'>; at: number }>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  add({ listener, method, path, status = 0, reason, serverMessage }: RequestLine): void {
    if (!reason && status < 500 && ![401, 403, 408, 413, 429].includes(status)) return;
    const [by, message] = reason ? (['proxy', reason] as const) : (['server', serverMessage ?? ''] as const);
    const [kind, at] = [`${listener} ${by} ${status} ${message}`, this.#clock.now()];
    const earlier = this.#kinds.get(kind);
    const count = earlier && at - earlier.at < LIMITS.recentFailuresMs ? earlier.failure.count + 1 : 1;
    this.#kinds.delete(kind);
    this.#kinds.set(kind, {
      failure: { listener, by, status: status || null, message, count, lastRequest: `${method} ${path}` },
      at,
    });
    for (const oldest of [...this.#kinds.keys()].slice(0, -MOST_KINDS)) this.#kinds.delete(oldest);
  }

  /** The latest first. */
  list(): RecentFailure[] {
    const now = this.#clock.now();
    return [...this.#kinds.values()]
      .filter(({ at }) => now - at < LIMITS.recentFailuresMs)
      .map(({ failure, at }) => ({ ...failure, lastSecondsAgo: Math.round((now - at) / 1000) }))
      .reverse();
  }
}

export function describeFailure({
  listener,
  by,
  status,
  message,
  count,
  lastSecondsAgo,
  lastRequest,
}: RecentFailure): string {
  const server = listener === 'queue' ? 'controller' : 'registry';
  const what = by === 'server' ? `the ${server} answered ${status}${message && `: ${message}`}` : message;
  return `${count} ${count === 1 ? 'request' : 'requests'} failed, the last ${formatDuration(lastSecondsAgo * 1000 || 1000)} ago (${lastRequest}): ${what}`;
}
