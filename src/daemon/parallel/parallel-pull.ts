import type { OneConnectionReason } from '../../shared/contracts/log-lines.ts';
import { Failure } from '../../shared/failure.ts';
import { LIMITS } from '../../shared/limits.ts';
import { formatDuration } from '../../shared/units.ts';
import type { ClientBody } from '../bodies/client-body.ts';
import type { UpstreamRequest } from '../forward/request.ts';
import { answer } from '../forward/retry-loop.ts';
import { Alarm } from './alarm.ts';
import { OrdinaryReply } from './ordinary-reply.ts';
import { PieceWindow, STALLED_PIECE_MS } from './piece-window.ts';
import { RangeFetcher, type RangeResult } from './range-fetcher.ts';
import { Stopwatch } from './stopwatch.ts';

/** Between two looks at a window in which nothing happens. */
const WINDOW_CHECK_MS = 50;

/** Pieces count as faster only by this factor, so that noise is not taken for a gain. */
const LEAST_GAIN = 1.2;
/** After pieces have lost time, the wait before the next round is at least this multiple of the time lost. */
const STRETCH_PER_LOSS = 8;

/** On a link with loss, TCP gets ever slower. Connections are renewed when a lap falls below this share of the best lap's rate. */
const WORN_OUT_SHARE = 0.8;

/** Going back discards the pieces. So they hold at most this share of the download, plus what one connection gets in a lap. */
const MOST_AT_RISK = 0.2;

/** The probe leaves out a byte, because a server may answer a range that covers the whole file with a 200. */
const PROBE_SKIPS_BYTES = 1;

/** Why a round has left the pull on one connection, and by how much it has delayed the pull. */
interface WayBack {
  /** Unset if the round has shown nothing, so that the earlier reason stands. */
  reason?: OneConnectionReason;
  lostMs?: number;
  /** Set if the ordinary reply was stopped, to the rate that it had. */
  formerRate?: number;
  /** The break or stall that has ended the pieces, if one has. */
  cause?: Failure;
}

/**
 * Fetches a large download over several connections, where that is faster. Each round has up to three states:
 *
 * 1. One connection: the ordinary reply runs, with all its waiting and resuming, and its rate is measured.
 * 2. Proving: the ordinary reply goes on, while pieces further ahead show whether they add speed.
 * 3. In pieces: the ordinary reply is stopped, and the client gets the pieces in order. Their rate is measured over
 *    laps of two seconds.
 *
 * There is one way back. If pieces fail or are no faster, the pull stays on one connection for a stretch of time, which
 * doubles after each round that has not paid for it. Rates are in bytes a millisecond.
 */
export class ParallelPull {
  readonly #request: UpstreamRequest;
  readonly #body: ClientBody;
  readonly #ordinary: OrdinaryReply;
  readonly #alarm: Alarm;

  /** Answers a GET. It is an ordinary request, at the usual cost, unless its reply turns out to be large. */
  static answer(request: UpstreamRequest): Promise<void> {
    const { exchange, download, usesOurCredential } = request;
    download.whenStreaming((body) => {
      // The proxy cannot renew a client's own session. One connection outlives that session, but pieces would not.
      if (!usesOurCredential) return exchange.stats.noteOneConnection('own credential');
      // This reason stands if the pull ends before a round has found a better one.
      exchange.stats.noteOneConnection(download.rangeSource ? 'no faster' : 'no validator');
      if ((download.length ?? 0) < LIMITS.parallelFromBytes) return;
      new ParallelPull(request, body).#run().catch((error: unknown) => exchange.fail(Failure.from(error)));
    });
    return answer(request);
  }

  private constructor(request: UpstreamRequest, body: ClientBody) {
    this.#request = request;
    this.#body = body;
    this.#alarm = new Alarm(request.context.clock);
    this.#ordinary = new OrdinaryReply(request, this.#alarm);
  }

  async #run(): Promise<void> {
    let stretchMs = 0;
    while (!this.#ordinary.hasEnded && this.#missingBytes > PROBE_SKIPS_BYTES) {
      const wayBack = await this.#round(stretchMs);
      if (this.#ordinary.hasEnded) return;
      if (wayBack === 'complete') return this.#body.end();
      const { reason, formerRate, cause, lostMs = 0 } = wayBack;
      if (reason) this.#request.exchange.stats.noteOneConnection(reason);
      const pausedMs = formerRate ? await this.#pauseIfAsked() : 0;
      this.#ordinary.startIfStopped(cause);
      if (formerRate) await this.#ordinary.replaceIfVerySlow(formerRate);
      // Where only some ranges work, another round could begin by luck, and end in reading the whole file again.
      if (reason === 'no ranges') return;
      stretchMs = nextStretchMs(stretchMs, lostMs + pausedMs);
      await this.#stayOnOneConnection(stretchMs);
    }
  }

  /** It stays for as long as the server wants a pause, too, because a round would be refused and double the stretch. */
  async #stayOnOneConnection(stretchMs: number): Promise<void> {
    await this.#ordinary.runFor(stretchMs);
    while (this.#pauseLeftMs > 0 && !this.#ordinary.hasEnded) await this.#ordinary.runFor(this.#pauseLeftMs);
  }

  /**
   * Waits for a Retry-After before the rest is asked for, and returns the time that took. One connection would not have
   * had to ask, so the pause is too short to time the pull out, and the retry loop's own wait starts only after it.
   */
  async #pauseIfAsked(): Promise<number> {
    const { context, exchange, download } = this.#request;
    const { outageMs, idleMs } = context.timeouts;
    const ms = Math.min(this.#pauseLeftMs, outageMs / 2, idleMs / 2);
    if (ms === 0) return 0;
    const reason = `${download.source} asked for a pause of ${formatDuration(this.#pauseLeftMs)}`;
    exchange.stats.notePause(reason, 'upstream');
    await this.#ordinary.runFor(ms);
    return ms;
  }

  async #round(lastStretchMs: number): Promise<WayBack | 'complete'> {
    const { context, exchange, download } = this.#request;
    const { rangeSource, length = 0 } = download;
    if (!rangeSource) return { reason: 'no validator' };
    const fetcher = new RangeFetcher(this.#request, rangeSource);

    const measured = await this.#oneConnection(fetcher);
    if ('reason' in measured) return measured;
    const lease = context.readAhead.lease(rangeSource.upstream);
    if (!lease) return { reason: 'no memory' };

    const window = new PieceWindow({ fetcher, lease, clock: context.clock, length, onChange: this.#alarm.ring });
    const delivered = this.#timeDelivery();
    try {
      const { isFaster, rateToBeat } = await this.#proving(window, measured.rate, lastStretchMs);
      const lostMs = () => delivered.ms - delivered.bytes / Math.max(rateToBeat, 1);
      // Near the end of a file, there is too little left for pieces to show a gain.
      const isNearEnd = this.#missingBytes < rateToBeat * LIMITS.lapMs;
      if (!isFaster) return { reason: window.obstacle ?? (isNearEnd ? undefined : 'no faster'), lostMs: lostMs() };
      // The ordinary reply may have broken meanwhile, and moved to an upstream whose file these pieces must not continue.
      const takesOver = download.rangeSource === rangeSource && this.#ordinary.stop();
      if (!takesOver) return { reason: 'broken', lostMs: lostMs() };

      await this.#inPieces(window, fetcher, rateToBeat);
      if (this.#missingBytes === 0) return 'complete';
      const stall = await this.#findStall(window);
      return {
        reason: stall ? 'broken' : (window.obstacle ?? 'no faster'),
        lostMs: lostMs(),
        formerRate: rateToBeat,
        cause: fetcher.firstBreak ?? stall,
      };
    } finally {
      window.close();
      exchange.stats.noteConnections(1);
    }
  }

  /** Measures the ordinary reply. Meanwhile it checks that the way back is open: that the rest can be had as a range. */
  async #oneConnection(fetcher: RangeFetcher): Promise<{ reason: OneConnectionReason } | { rate: number }> {
    const { exchange, download } = this.#request;
    const probe = new AbortController();
    let result: RangeResult | undefined;
    void fetcher.tryRest(download.bytes + PROBE_SKIPS_BYTES, probe.signal).then((probed) => {
      if (probe.signal.aborted) return;
      result = probed;
      // The pull may end, and be logged, before this state does.
      if (probed !== 'served') exchange.stats.noteOneConnection(probed);
      if (probed === 'no ranges') exchange.stats.noteResumableBy('reading again');
      this.#alarm.ring();
    });

    const rate = await this.#ordinary.measureRate();
    await this.#ordinary.runFor(LIMITS.lapMs, () => result !== undefined);
    probe.abort();

    if (result !== 'served') return { reason: result ?? 'refused' };
    if (this.#pauseLeftMs > 0) return { reason: 'refused' };
    // A reply that has stalled, or is being read again, has no rate to compare with. The retry loop deals with it.
    const isStalled = rate * 1000 < LIMITS.slowestBytesPerSecond;
    if (this.#ordinary.hasEnded || download.isHeldBack || isStalled) return { reason: 'no faster' };
    return { rate };
  }

  /**
   * Fetches pieces from where the ordinary reply will be when proving ends. It compares the rate of the reply and the
   * pieces together with that of the reply alone.
   */
  async #proving(
    window: PieceWindow,
    measuredRate: number,
    lastStretchMs: number,
  ): Promise<{ isFaster: boolean; rateToBeat: number }> {
    const { context, exchange, download } = this.#request;
    const provingMs = Math.min(Math.max(lastStretchMs, LIMITS.provingMs.least), LIMITS.provingMs.most);
    const offset = download.bytes + Math.round(measuredRate * provingMs);
    const ordinary = this.#timeDelivery();
    const together = new Stopwatch(context.clock, () => download.bytes + window.fetchedBytes);
    const canGoOn = () => !this.#ordinary.hasEnded && !window.failure;

    while (canGoOn() && together.ms < provingMs) {
      // The other half of the memory is for the gap that remains if the ordinary reply does not get as far as `offset`.
      window.fill(offset, { connections: context.pullStreams - 1, pieces: this.#mostPieces(window, measuredRate) / 2 });
      exchange.stats.noteConnections(window.connections + 1);
      if (window.obstacle) exchange.stats.noteOneConnection(window.obstacle);
      // Pieces that have all arrived have shown what they can, and more time would only lower their rate.
      if (window.connections === 0 && together.ms >= LIMITS.provingMs.least) break;
      await this.#alarm.sleep(WINDOW_CHECK_MS);
    }
    const rateToBeat = Math.max(measuredRate, ordinary.rate);
    return { isFaster: canGoOn() && together.rate > LEAST_GAIN * rateToBeat, rateToBeat };
  }

  /** Passes the pieces on until the client has all, a piece fails, or a lap is no faster than the ordinary reply was. */
  async #inPieces(window: PieceWindow, fetcher: RangeFetcher, rateToBeat: number): Promise<void> {
    const { context, exchange } = this.#request;
    const body = this.#body;
    const newLap = () => new Stopwatch(context.clock, () => window.fetchedBytes);
    let lap = newLap();
    let bestRate = 0;
    exchange.stats.noteUsableReply();
    exchange.stats.noteOneConnection(undefined);

    while (this.#missingBytes > 0 && !window.failure && !exchange.signal.aborted) {
      if (lap.ms >= LIMITS.lapMs) {
        if (lap.rate <= LEAST_GAIN * rateToBeat) return;
        if (lap.rate < WORN_OUT_SHARE * bestRate) fetcher.renewOldConnections();
        bestRate = Math.max(bestRate, lap.rate);
        lap = newLap();
      }
      window.dropBefore(body.bytes);
      window.fill(body.bytes, { connections: context.pullStreams, pieces: this.#mostPieces(window, rateToBeat) });
      exchange.stats.noteConnections(window.connections);
      await this.#passOnOrWait(window);
    }
  }

  /** Tells pieces that have stalled from those that are only slow, which show that at once by their next bytes. */
  async #findStall(window: PieceWindow): Promise<Failure | undefined> {
    const { context, download } = this.#request;
    const since = context.clock.now();
    const hasOtherCause = () => window.failure !== undefined || download.isHeldBack;
    await this.#ordinary.runFor(STALLED_PIECE_MS, () => hasOtherCause() || !window.hasSilentPiece(since));
    const hasStalled = window.hasSilentPiece(since) || window.hasReplacedStalledPiece;
    if (!hasStalled || hasOtherCause()) return undefined;
    return new Failure('stuck', `${download.source} sent nothing of a piece in ${formatDuration(STALLED_PIECE_MS)}`);
  }

  async #passOnOrWait(window: PieceWindow): Promise<void> {
    const body = this.#body;
    const arrived = window.read(body.bytes);
    if (body.isBackedUp) {
      body.whenReady(this.#alarm.ring);
    } else if (arrived.length > 0) {
      return body.put(arrived.subarray(0, body.readSize));
    } else {
      window.refetchFirstIfLate();
    }
    await this.#alarm.sleep(WINDOW_CHECK_MS);
  }

  #mostPieces(window: PieceWindow, ordinaryRate: number): number {
    const bytesAtRisk = MOST_AT_RISK * (this.#request.download.length ?? 0) + ordinaryRate * LIMITS.lapMs;
    return Math.min(window.share, Math.floor(bytesAtRisk / LIMITS.pieceBytes));
  }

  #timeDelivery(): Stopwatch {
    return new Stopwatch(this.#request.context.clock, () => this.#body.bytes);
  }

  get #pauseLeftMs(): number {
    const { context, download } = this.#request;
    return context.upstreams.all.find(({ name }) => name === download.source)?.pauseLeftMs ?? 0;
  }

  get #missingBytes(): number {
    return (this.#request.download.length ?? 0) - this.#body.bytes;
  }
}

/** A round that has gained more time than the last stretch took ends the doubling, so rare trouble costs little. */
function nextStretchMs(lastStretchMs: number, lostMs: number): number {
  const hasPaidOff = -lostMs > lastStretchMs;
  const doubledMs = hasPaidOff ? 0 : 2 * lastStretchMs;
  return Math.max(doubledMs, STRETCH_PER_LOSS * lostMs, LIMITS.firstStretchMs);
}
