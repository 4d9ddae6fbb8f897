import { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import type { Connection } from '../net/connection.ts';
import type { Receiver } from '../transfer/receiver.ts';
import { formatDuration } from '../units.ts';
import type { UpstreamRequest } from './request.ts';

/** So a stall is noticed at most a quarter late. */
const LOOKS = 4;

/** What has to arrive within the stall timeout. For a small reply any byte will do. */
export function leastProgress({ length, bytes }: Receiver, stallMs: number): number {
  return Math.max(1, Math.min((LIMITS.slowestBytesPerSecond * stallMs) / 1000, (length ?? bytes) / 1000));
}

/**
 * Breaks a read's connection if too little moves on it for `stallMs`. Time in which we were not reading, for a slow
 * client or for the bandwidth limit, does not count. It only looks at counters, so it costs a transfer nothing.
 */
export function unlessStalled<T>(
  request: UpstreamRequest,
  connection: Connection,
  stallMs: number,
  work: Promise<T>,
): Promise<T> {
  const { route, permit, upload, receiver } = request;
  if (!permit.repeatable) return work;
  const { wire, server } = connection;
  const moved = () => wire.socket.bytesRead + (upload.length === 0 ? 0 : request.exchange.bytesIn);
  let mark = { bytes: moved(), stops: wire.stops, looks: 0 };
  const timer = setInterval(
    () => {
      const bytes = moved() - mark.bytes;
      const isExcused = wire.isStopped || wire.stops !== mark.stops || !upload.isWhole || !receiver.canResume;
      if (isExcused || bytes >= leastProgress(receiver, route.timeouts.stallMs))
        mark = { bytes: moved(), stops: wire.stops, looks: 0 };
      else if (++mark.looks >= LOOKS)
        connection.break(
          new Failure(
            'stuck',
            `${server.name} sent ${bytes ? `only ${bytes} bytes` : 'nothing'} in ${formatDuration(stallMs)}`,
          ),
        );
    },
    Math.min(stallMs, route.timeouts.idleMs) / LOOKS + 1,
  );
  return work.finally(() => clearInterval(timer));
}
