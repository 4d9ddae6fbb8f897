import { Failure } from '../../shared/failure.ts';
import { LIMITS } from '../../shared/limits.ts';
import type { Connection } from '../../shared/net/connection.ts';
import { formatDuration } from '../../shared/units.ts';
import { nextTurn } from '../clock.ts';
import type { OpenReply } from './history.ts';
import type { UpstreamRequest } from './request.ts';

/** The connection is checked this often in each stall timeout, so a stall is noticed at most a quarter late. */
const STALL_CHECKS = 4;

/** Passes a reply on to the client. Rejects if it breaks, stalls, or differs from what the client has. */
export async function deliver(
  request: UpstreamRequest,
  { connection, reply }: OpenReply,
  stallMs: number,
): Promise<void> {
  const { context, exchange, permit, download } = request;
  // A small body usually arrives in this turn, and can then be sent together with its head.
  if (!download.hasBegun) await nextTurn();
  if (exchange.signal.aborted) return;
  exchange.stats.waitingFor = undefined;
  exchange.stats.shiftWait('outage', 'upstream');
  if (reply.statusCode === 403) context.observer.forbidden(exchange, permit.likelyPermission());
  const received = download.receive(connection, reply);
  await (reply.complete ? received : unlessStalled(request, connection, stallMs, received));
}

/** How many bytes have to arrive within the stall timeout. It is never more than a thousandth of the reply. */
export function leastProgress({ context, download }: UpstreamRequest): number {
  const atSlowestRate = (LIMITS.slowestBytesPerSecond * context.timeouts.stallMs) / 1000;
  const thousandth = (download.length ?? download.bytes) / 1000;
  return Math.max(1, Math.min(atSlowestRate, thousandth));
}

/**
 * Breaks the connection if too little moves on it for `stallMs` while `work` is pending. It does so only where the
 * request could be sent again. Time in which we were not reading, for a slow client or the bandwidth limit, does not count.
 */
export function unlessStalled<T>(
  request: UpstreamRequest,
  connection: Connection,
  stallMs: number,
  work: Promise<T>,
): Promise<T> {
  const { context, exchange, permit, upload, download } = request;
  if (!permit.repeatable) return work;
  const { wire, server } = connection;
  // An upload that is still leaving counts as movement, too.
  const movedBytes = () => wire.socket.bytesRead + exchange.bytesIn;
  const newMark = () => ({ bytes: movedBytes(), pauses: wire.pauses, wasPaused: wire.isPaused, idleChecks: 0 });
  let mark = newMark();

  function check(): void {
    const bytes = movedBytes() - mark.bytes;
    const hasPaused = mark.wasPaused || wire.pauses !== mark.pauses;
    const canStartOver = upload.isWhole && download.canTakeAnotherReply;
    if (hasPaused || !canStartOver || bytes >= leastProgress(request)) {
      mark = newMark();
      return;
    }
    mark.idleChecks++;
    if (mark.idleChecks < STALL_CHECKS) return;
    const amount = bytes > 0 ? `only ${bytes} bytes` : 'nothing';
    connection.break(new Failure('stuck', `${server.name} sent ${amount} in ${formatDuration(stallMs)}`));
  }

  const timer = setInterval(check, Math.min(stallMs, context.timeouts.idleMs) / STALL_CHECKS + 1);
  return work.finally(() => clearInterval(timer));
}
