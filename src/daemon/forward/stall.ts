import { Failure } from '../../shared/failure.ts';
import { LIMITS } from '../../shared/limits.ts';
import type { Connection } from '../../shared/net/connection.ts';
import { formatDuration } from '../../shared/units.ts';
import type { Download } from '../bodies/download.ts';
import type { UpstreamRequest } from './request.ts';

/** The connection is looked at this often in each stall timeout, so a stall is noticed at most a quarter late. */
const LOOKS = 4;

/** How many bytes have to arrive within the stall timeout. It is never more than a thousandth of the reply. */
export function leastProgress({ length, bytes }: Download, stallMs: number): number {
  const atSlowestRate = (LIMITS.slowestBytesPerSecond * stallMs) / 1000;
  const thousandth = (length ?? bytes) / 1000;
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
  const newMark = () => ({ bytes: movedBytes(), pauses: wire.pauses, wasPaused: wire.isPaused, idleLooks: 0 });
  let mark = newMark();

  function look(): void {
    const bytes = movedBytes() - mark.bytes;
    const hasPaused = mark.wasPaused || wire.pauses !== mark.pauses;
    const canStartOver = upload.isWhole && download.canTakeAnotherReply;
    if (hasPaused || !canStartOver || bytes >= leastProgress(download, context.timeouts.stallMs)) {
      mark = newMark();
      return;
    }
    mark.idleLooks++;
    if (mark.idleLooks < LOOKS) return;
    const amount = bytes > 0 ? `only ${bytes} bytes` : 'nothing';
    connection.break(new Failure('stuck', `${server.name} sent ${amount} in ${formatDuration(stallMs)}`));
  }

  const timer = setInterval(look, Math.min(stallMs, context.timeouts.idleMs) / LOOKS + 1);
  return work.finally(() => clearInterval(timer));
}
