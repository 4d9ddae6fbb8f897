import type { OneConnectionReason } from '../../shared/contracts/log-lines.ts';
import { Failure } from '../../shared/failure.ts';
import { LIMITS } from '../../shared/limits.ts';
import { formatDuration } from '../../shared/units.ts';
import type { ClientBody } from '../bodies/client-body.ts';
import { NO_ATTEMPTS } from '../forward/history.ts';
import type { UpstreamRequest } from '../forward/request.ts';
import { answer } from '../forward/retry-loop.ts';
import { PieceWindow } from './piece-window.ts';
import { RangeFetcher, type RangeResult } from './range-fetcher.ts';
import type { ReadAheadPool } from './read-ahead-pool.ts';

const POLL_MS = 50;
/** Each piece costs a request and a copy. So a connection that brings more than this, 400 MiB/s, is never split. */
const MOST_PIECES_PER_SECOND = 100;

/** Pieces have to be this much faster than one connection, so that noise is not taken for a gain. */
const LEAST_GAIN = 1.2;
/** A rate below this share of another is clearly slower. */
const SLOWER = 0.8;
/** On the way back to one connection, a connection with less than this share of the former rate is replaced. */
const VERY_SLOW = 0.1;
const MOST_RECONNECTS = 5;

/** After pieces have lost time, the wait before the next round is at least this multiple of the time lost. */
const BACKOFF_PER_LOSS = 8;
/** A failure discards the pieces. So they hold at most this share of the download, plus what one connection gets in an interval. */
const MOST_AT_RISK = 0.2;

/** What a round has found out before it asks for pieces. */
interface Plan {
  /** The rate of the ordinary reply, which the pieces have to beat. */
  rate: number;
  /** Where the first piece begins. */
  offset: number;
  intervalMs: number;
}

/** Lets a GET go over several connections, if its reply turns out to be large. Call it before the request is sent. */
export function splitIfLarge(request: UpstreamRequest, streams: number, memory: ReadAheadPool): void {
  const { exchange, download, usesOurCredential } = request;
  const { stats } = exchange;
  download.onStreaming = (body) => {
    stats.oneConnectionBecause = download.rangeSource ? 'no faster' : 'no validator';
    // The proxy cannot renew a client's own session. One connection outlives that session, but pieces would not.
    if (!usesOurCredential) stats.oneConnectionBecause = 'own credential';
    if (!usesOurCredential || (download.length ?? 0) < LIMITS.parallelFromBytes) return;
    new ParallelPull(request, body, streams, memory).run().catch((error) => exchange.fail(Failure.from(error)));
  };
}

/**
 * Fetches a large download in pieces, for as long as that is faster. It works in rounds:
 *
 * 1. The ordinary reply runs, with all the waiting and resuming of the retry loop, and its rate is measured.
 * 2. The first pieces are asked for. Once all of them flow, the ordinary reply is closed.
 * 3. The client gets the pieces in order. If they fail or are no faster, a new retry loop asks for the rest.
 *
 * Time in which the client or the bandwidth limit holds the download back is never measured, so it decides nothing.
 * Rates are in bytes a millisecond.
 */
class ParallelPull {
  /** Where only some ranges work, another round could begin by luck, and end in reading the whole file again. */
  #hasMetWrongRange = false;
  /** Ends the current `#sleep`. */
  #wake = () => {};
  readonly #onChange = () => this.#wake();

  constructor(
    readonly request: UpstreamRequest,
    readonly body: ClientBody,
    readonly streams: number,
    readonly memory: ReadAheadPool,
  ) {
    void request.exchange.closed.then(this.#onChange);
  }

  async run(): Promise<void> {
    const { context, download } = this.request;
    const pauseLeftMs = () => context.upstreams.all.find(({ name }) => name === download.source)?.pauseLeftMs ?? 0;
    let backoffMs = 0;
    while (!this.#hasEnded && !this.#hasMetWrongRange) {
      const lostMs = await this.#round(backoffMs > 0);
      // A round that has gained more time than the last wait took ends the doubling, so rare trouble costs little.
      const gainedMs = -lostMs;
      const doubledMs = gainedMs > backoffMs ? 0 : 2 * backoffMs;
      backoffMs = Math.max(doubledMs, BACKOFF_PER_LOSS * lostMs, LIMITS.pieceBackoffMs);
      await this.#wait(backoffMs);
      await this.#until(() => pauseLeftMs() === 0);
    }
  }

  /** Resolves with the time that it has lost, which is negative for a gain. Afterwards the pull is on one connection. */
  async #round(isRetry: boolean): Promise<number> {
    const { download } = this.request;
    const { rangeSource, length = 0 } = download;
    if (!rangeSource) return this.#stay('no validator');
    const fetcher = new RangeFetcher(this.request, rangeSource);

    const [probe, rate] = await Promise.all([this.#probe(fetcher), this.#measure()]);
    if (probe.result !== 'served' || this.#hasEnded) return 0;
    if (fetcher.upstream.pauseLeftMs > 0) return this.#stay('refused');
    // A reply that has stalled, or is being read again, has no rate to compare with. The retry loop deals with it.
    if (rate * 1000 < LIMITS.slowestBytesPerSecond || download.isCatchingUp) return 0;
    // On a very long link, new connections need more time to beat one that is up to speed.
    const intervalMs = isRetry ? 2 * LIMITS.pieceIntervalMs : LIMITS.pieceIntervalMs;
    // Too little is left for pieces to show a gain.
    if (isRetry && length - download.bytes < rate * intervalMs) return 0;
    if (rate * 1000 > MOST_PIECES_PER_SECOND * LIMITS.pieceBytes) return this.#stay('no faster');
    if (!this.memory.join()) return this.#stay('no memory');
    // They begin where the ordinary reply will be when they answer, so that little is fetched twice.
    const offset = download.bytes + Math.round(rate * probe.ms);
    return this.#tryPieces(fetcher, { rate, offset, intervalMs });
  }

  async #tryPieces(fetcher: RangeFetcher, plan: Plan): Promise<number> {
    const { context, exchange, download } = this.request;
    const { memory } = this;
    const length = Number(download.length);
    const window = new PieceWindow({ fetcher, memory, clock: context.clock, length, onChange: this.#onChange });
    let lostMs: number;
    let cause: Failure | undefined;
    try {
      const refusal = await this.#startPieces(window, plan);
      if (refusal || this.#hasEnded) return this.#stay(refusal);
      // The ordinary reply may have broken meanwhile, and moved to an upstream whose file these pieces must not continue.
      if (download.rangeSource !== fetcher.source || !download.hangUp()) return this.#stay('broken');

      exchange.stats.oneConnectionBecause = undefined;
      lostMs = await this.#passPiecesOn(window, fetcher, plan);
      if (download.bytes === length) this.body.end();
      if (this.#hasEnded) return 0;
      cause = fetcher.firstBreak ?? window.findStall();
      this.#stay(window.findFailure() ?? (cause ? 'broken' : window.whyNotFaster));
    } finally {
      window.close();
      exchange.stats.noteConnections(1);
    }
    const pausedMs = await this.#honourRetryAfter(fetcher.upstream.pauseLeftMs);
    await this.#askForRest(plan.rate, cause);
    return lostMs + pausedMs;
  }

  /** Records why the pull is on one connection. A round that returns this has lost no time. */
  #stay(reason: OneConnectionReason | undefined): number {
    const { stats } = this.request.exchange;
    if (reason === 'no ranges') this.#hasMetWrongRange = true;
    stats.oneConnectionBecause = reason ?? stats.oneConnectionBecause;
    return 0;
  }

  /** Checks that the way back to one connection is open: that the rest of the download can be had as a range. */
  async #probe(fetcher: RangeFetcher): Promise<{ result: RangeResult; ms: number }> {
    const { context, exchange, download } = this.request;
    const startedAt = context.clock.now();
    const controller = new AbortController();
    const cancelTimeout = context.clock.after(LIMITS.pieceIntervalMs, () => controller.abort());
    void exchange.closed.then(() => controller.abort());
    // It leaves out a byte, because a server may answer a range that covers the whole file with a 200.
    const offset = Math.min(download.bytes + 1, Number(download.length) - 1);
    const result = await fetcher.fetch(offset, Infinity, controller.signal);
    cancelTimeout();
    if (result !== 'served' && !this.#hasEnded) this.#stay(result);
    if (result === 'no ranges') exchange.stats.noteResumableBy('reading again');
    return { result, ms: context.clock.now() - startedAt };
  }

  /** The rate of the ordinary reply. The better of two samples in a row counts, because TCP starts slowly. */
  async #measure(): Promise<number> {
    const { context, download } = this.request;
    const samples: number[] = [];
    while (samples.length < 2 && !this.#hasEnded) {
      const { progress } = download;
      const startedAt = context.clock.now();
      await this.#wait(LIMITS.measureMs, () => download.isHeldBack);
      samples.push((download.progress - progress) / Math.max(context.clock.now() - startedAt, 1));
      if (!download.isHeldBack) continue;
      samples.length = 0;
      await this.#until(() => !download.isHeldBack);
      // What has piled up in the socket meanwhile arrives first, and would inflate a sample.
      await this.#wait(LIMITS.measureMs);
    }
    return Math.max(0, ...samples);
  }

  /** Asks for pieces beside the ordinary reply. Resolves with a reason unless the server serves all of them at once. */
  async #startPieces(window: PieceWindow, { offset, rate }: Plan): Promise<OneConnectionReason | undefined> {
    // Half of the memory is left for the gap that remains if the ordinary reply does not get as far as `offset`.
    window.fill(offset, { connections: this.streams - 1, pieces: this.#mostPieces(rate) / 2 });
    this.request.exchange.stats.noteConnections(window.connections + 1);
    if (window.isEmpty) return window.whyNotFaster;
    await this.#wait(LIMITS.pieceIntervalMs, () => window.isFlowing || window.findFailure() !== undefined);
    return window.findFailure() ?? (window.isFlowing || this.#hasEnded ? undefined : 'refused');
  }

  /**
   * Goes on until the client has all, a piece fails, or the pieces are slower than the ordinary reply was. If they are
   * merely no faster, the client first gets those that have begun. Resolves with the time lost against `rateToBeat`.
   */
  async #passPiecesOn(window: PieceWindow, fetcher: RangeFetcher, { rate: rateToBeat, intervalMs }: Plan) {
    const hadBytes = this.body.bytes;
    let spentMs = 0;
    let bestRate = 0;
    let isGaining = true;
    while (!this.#hasEnded && !window.findFailure() && (isGaining || !window.isEmpty)) {
      const { fetchedBytes } = window;
      const ms = await this.#runInterval(window, intervalMs, () => (isGaining ? this.#mostPieces(rateToBeat) : 0));
      const rate = (window.fetchedBytes - fetchedBytes) / Math.max(ms, 1);
      spentMs += ms;
      if (rate < SLOWER * rateToBeat) break;
      if (rate <= LEAST_GAIN * rateToBeat) isGaining = false;
      // On a link with loss, TCP gets ever slower.
      if (rate < SLOWER * bestRate) fetcher.renewOldConnections();
      bestRate = Math.max(bestRate, rate);
    }
    return spentMs - (this.body.bytes - hadBytes) / rateToBeat;
  }

  /** Resolves with the time for which it has waited for the server, which is `intervalMs` unless it had to end early. */
  async #runInterval(window: PieceWindow, intervalMs: number, mostPieces: () => number): Promise<number> {
    const { context, exchange, download } = this.request;
    const { body } = this;
    let waitedMs = 0;
    while (waitedMs < intervalMs && !this.#hasEnded && !window.findFailure()) {
      const arrived = window.readFrom(body.bytes);
      // The gap before the first piece is always filled, as nothing could be passed on without it.
      const pieces = window.isEmpty ? mostPieces() : Math.max(mostPieces(), 1);
      if (pieces === 0) break;
      window.fill(body.bytes, { connections: this.streams, pieces });
      exchange.stats.noteConnections(window.connections);
      if (arrived && !body.isBackedUp) {
        body.put(arrived.subarray(0, body.readSize));
        continue;
      }
      const { isHeldBack } = download;
      const sleptAt = context.clock.now();
      if (body.isBackedUp) body.whenReady(this.#onChange);
      if (!isHeldBack) window.refetchFirstIfLate();
      await this.#sleep(POLL_MS);
      if (!isHeldBack) waitedMs += context.clock.now() - sleptAt;
    }
    return waitedMs;
  }

  /** One connection would not have had to ask again, so this pause is kept too short to time the pull out. */
  async #honourRetryAfter(askedMs: number): Promise<number> {
    const { context, exchange, download } = this.request;
    const ms = Math.min(askedMs, context.timeouts.outageMs / 2, context.timeouts.idleMs / 2);
    if (ms > 0) exchange.stats.waitingFor = `${download.source} asked for a pause of ${formatDuration(askedMs)}`;
    await this.#wait(ms);
    return ms;
  }

  /** Goes back to one connection, and replaces that while it is very slow. With a `cause`, the log counts a resume. */
  async #askForRest(formerRate: number, cause: Failure | undefined): Promise<void> {
    const { download } = this.request;
    const { source } = download;
    // We closed a reply that was working, so the client's If-Range must not stop another backend from continuing it.
    const request = { ...this.request, headers: download.headersForAll(this.request.headers) };
    void answer(request, { ...NO_ATTEMPTS, cause });
    for (let count = 0; count < MOST_RECONNECTS; count++) {
      // The wait for a reply's first bytes says nothing about its connection.
      const { progress } = download;
      await this.#until(() => download.progress !== progress);
      const isVerySlow = (await this.#measure()) < VERY_SLOW * formerRate;
      if (!isVerySlow || this.#hasEnded || download.source !== source || !download.hangUp()) return;
      void answer(request);
    }
  }

  #mostPieces(ordinaryRate: number): number {
    const bytesAtRisk = MOST_AT_RISK * Number(this.request.download.length) + ordinaryRate * LIMITS.pieceIntervalMs;
    return Math.min(this.memory.share, Math.floor(bytesAtRisk / LIMITS.pieceBytes));
  }

  /** True once the client has had all, has had a failure, or has gone. */
  get #hasEnded(): boolean {
    const { exchange, download } = this.request;
    return exchange.signal.aborted || download.bytes === download.length;
  }

  #until(isDone: () => boolean): Promise<void> {
    return this.#wait(Infinity, isDone);
  }

  /** Resolves after `ms`, or sooner if the pull ends or `isDone`. */
  async #wait(ms: number, isDone = () => false): Promise<void> {
    const { clock } = this.request.context;
    const endAt = clock.now() + ms;
    while (clock.now() < endAt && !this.#hasEnded && !isDone()) await this.#sleep(endAt - clock.now());
  }

  #sleep(mostMs: number): Promise<void> {
    return new Promise((resolve) => {
      const cancelTimer = this.request.context.clock.after(Math.min(mostMs, POLL_MS), resolve);
      this.#wake = () => {
        cancelTimer();
        resolve();
      };
    });
  }
}
