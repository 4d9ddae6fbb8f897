import { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import type { Download } from '../transfer/download.ts';
import { Piece } from '../transfer/piece.ts';
import type { Extent } from '../transfer/range.ts';
import type { Reader } from '../transfer/read-ahead-pool.ts';
import type { UpstreamRequest } from './request.ts';
import { retry } from './retry-loop.ts';

/**
 * Speeds a large download up by fetching the ranges ahead of it on further connections. The ordinary reply goes on
 * until those have been shown to work. Whenever they stop working, the download is simply resumed on one connection,
 * which also does any waiting.
 */
export class ParallelPull implements Reader {
  readonly #request: UpstreamRequest;
  readonly #download: Download;
  /** Upstreams that ignore ranges, or that answer with several validators. */
  readonly #unfit = new Set<string | undefined>();
  /** Set while it reads ahead. Until the pieces take over, none starts past `trialEnd`. */
  #ahead?: { extent: Extent; source: string; timer: NodeJS.Timeout; trialEnd?: number };
  /** In order, without gaps. */
  #pieces: Piece[] = [];
  /** The piece whose memory is being written to the client. */
  #leaving?: Piece;
  #hasTakenOver = false;
  #refusal = { connections: 0, until: 0, count: 0 };
  #notBeforeBytes = 0;
  /** Since the pieces took over, or since they gave way. */
  #lap = { at: 0, bytes: 0 };
  /** What the pieces reached, once one connection has been given a trial. */
  #rateToBeat?: number;
  #isGivingWay = false;
  #wake?: () => void;

  constructor(request: UpstreamRequest, download: Download) {
    this.#request = request;
    this.#download = download;
    download.offerRest = (extent) => this.#consider(extent);
  }

  async run(): Promise<void> {
    const { exchange } = this.#request;
    void exchange.closed.then(() => this.#stop());
    do {
      this.#hasTakenOver = false;
      exchange.useConnections(1);
      await retry(this.#request);
      if (!this.#hasTakenOver) return;
      await this.#deliver();
    } while (this.#download.bytes !== this.#download.length && !exchange.isOver);
    this.#download.end();
  }

  backOff(connections = 1): void {
    const { clock } = this.#request.route;
    // The pieces that were started together are refused together.
    const count = this.#refusal.count + Number(clock.now() >= this.#refusal.until);
    this.#refusal = {
      connections,
      count,
      until: clock.now() + LIMITS.fewerConnectionsMs * 2 ** Math.min(count - 1, 6),
    };
    if (connections < 2) this.#stop();
  }

  /** Called as the ordinary reply comes in. Returns whether the pieces take over from it. */
  #consider(extent: Extent): boolean {
    if (this.#hasTakenOver) return true;
    if (extent !== this.#ahead?.extent) this.#start(extent);
    const first = this.#advance();
    // It has outrun every piece, so it needs no help.
    if (!first && this.#ahead?.trialEnd) this.#stopFor(LIMITS.noReadAheadBytes);
    this.#hasTakenOver = first !== undefined && first.bytes > 0 && first.start <= this.#download.bytes;
    return this.#hasTakenOver;
  }

  #start(extent: Extent): void {
    const { readAhead } = this.#request.route;
    const { source = '', bytes, length = 0 } = this.#download;
    this.#stop();
    const isWorthIt =
      length >= LIMITS.parallelFromBytes && length - bytes > 4 * LIMITS.pieceBytes && bytes >= this.#notBeforeBytes;
    const isOneEnough =
      this.#rateToBeat &&
      (performance.now() - this.#lap.at < LIMITS.trialMs || this.#lapRate() > 0.8 * this.#rateToBeat);
    if (
      !isWorthIt ||
      isOneEnough ||
      this.#unfit.has(source) ||
      this.#mostConnections() < 2 ||
      !readAhead.hasRoomForAnother
    )
      return;
    readAhead.readers.add(this);
    this.#ahead = { extent, source, timer: this.#watchClient() };
  }

  #stopFor(bytes: number): void {
    this.#notBeforeBytes = this.#download.bytes + bytes;
    this.#stop();
  }

  #stop(): void {
    if (!this.#ahead) return;
    clearInterval(this.#ahead.timer);
    this.#ahead = undefined;
    this.#drop(this.#pieces.splice(0));
    this.#request.route.readAhead.leave(this);
    this.#request.exchange.useConnections(1);
    this.#wake?.();
  }

  /** Passes the pieces on, in order, for as long as they come. */
  async #deliver(): Promise<void> {
    const download = this.#download;
    this.#startLap();
    for (let piece = this.#advance(); piece; piece = this.#advance()) {
      const chunk = piece.from(download.bytes);
      if (chunk.length === 0) {
        await new Promise<void>((resolve) => {
          this.#wake = resolve;
        });
        continue;
      }
      this.#leaving = piece;
      await download.append(chunk);
      this.#leaving = undefined;
      if (piece.isOver) this.#drop([piece]);
      if (
        !this.#rateToBeat &&
        download.bytes - this.#lap.bytes > LIMITS.trialAfterBytes &&
        this.#lapRate() > LIMITS.nearBytesPerSecond
      )
        [this.#rateToBeat, this.#isGivingWay] = [this.#lapRate(), true];
    }
    this.#isGivingWay = false;
    this.#startLap();
    this.#stop();
  }

  #startLap(): void {
    this.#lap = { at: performance.now(), bytes: this.#download.bytes };
  }

  #lapRate(): number {
    return ((this.#download.bytes - this.#lap.bytes) * 1000) / (performance.now() - this.#lap.at);
  }

  /** Drops what the client has, fills the window, and fetches on every connection that is free. Returns the next piece. */
  #advance(): Piece | undefined {
    if (!this.#ahead) return undefined;
    const { route, exchange } = this.#request;
    const { bytes, length = 0, quota } = this.#download;
    const pieces = this.#pieces;
    let start = Math.max(pieces.at(-1)?.end ?? bytes + LIMITS.pieceBytes, bytes);
    while (pieces[0] && pieces[0].end <= bytes && pieces[0] !== this.#leaving) this.#drop(pieces.splice(0, 1));

    for (let spare = this.#mostConnections() - this.#connections(); spare > 0; spare--) {
      let piece = pieces.find((each) => !each.isFetching && each.bytes < each.length);
      if (!piece) {
        const end = this.#hasTakenOver ? length : Math.min(length, this.#ahead.trialEnd ?? length);
        const memory = start < end && pieces.length < this.#mostPieces() && route.readAhead.take();
        if (!memory) break;
        piece = new Piece({ ...this.#ahead, length, quota, onNews: () => this.#wake?.() }, start, memory);
        this.#ahead.trialEnd ??= start + (route.pullStreams - 1) * LIMITS.pieceBytes;
        start = piece.end;
        pieces.push(piece);
      }
      void this.#fetch(piece);
    }
    exchange.useConnections(this.#connections());
    return pieces[0];
  }

  async #fetch(piece: Piece): Promise<void> {
    piece.isFetching = true;
    const request = { ...this.#request, receiver: piece, owner: piece, isPiece: true };
    const failure = await retry(request).then(() => undefined, Failure.from);
    piece.isFetching = false;
    if (failure?.code === 'not-resumable' && !piece.isOver) {
      this.#unfit.add(piece.source);
      this.#stop();
    } else if (failure && !piece.isOver) {
      this.backOff(this.#connections());
    }
    this.#advance();
  }

  #drop(pieces: Piece[]): void {
    for (const piece of pieces) {
      piece.cancel();
      if (piece !== this.#leaving) this.#request.route.readAhead.giveBack(piece.memory);
    }
  }

  #connections(): number {
    return this.#pieces.filter(({ isFetching }) => isFetching).length + Number(!this.#hasTakenOver);
  }

  #mostConnections(): number {
    const { clock, pullStreams } = this.#request.route;
    return clock.now() < this.#refusal.until ? this.#refusal.connections : pullStreams;
  }

  /** More pieces than connections are of use only while the first is late. Otherwise it is the client that sets the pace. */
  #mostPieces(): number {
    const { readAhead, pullStreams } = this.#request.route;
    const [first] = this.#pieces;
    const isLate = first && !this.#leaving && first.start + first.bytes <= this.#download.bytes;
    return this.#isGivingWay ? 0 : Math.min(readAhead.share, isLate ? Number.POSITIVE_INFINITY : pullStreams + 1);
  }

  /** A slow client must not keep memory that other pulls could use. */
  #watchClient(): NodeJS.Timeout {
    const { route, exchange } = this.#request;
    let seen = -1;
    return setInterval(() => {
      if (exchange.party !== 'client') return;
      this.#drop(this.#pieces.splice(route.readAhead.share));
      if (seen === exchange.bytesOut) this.#stopFor(LIMITS.noReadAheadBytes);
      seen = exchange.bytesOut;
    }, LIMITS.unreadMs);
  }
}
