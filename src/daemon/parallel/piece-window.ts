import type { OneConnectionReason } from '../../shared/contracts/log-lines.ts';
import { LIMITS, SECOND } from '../../shared/limits.ts';
import { unpaced } from '../../shared/net/sink.ts';
import type { Clock } from '../clock.ts';
import { watchForQueuedRequest } from './queued-request.ts';
import type { RangeFailure, RangeFetcher } from './range-fetcher.ts';
import type { Lease } from './read-ahead-pool.ts';

/** A piece is never late before this. A new connection takes about that long to reach its speed on a long link. */
const LATE_PIECE_MS = SECOND;

/** A piece that gets nothing for this long has stalled. */
export const STALLED_PIECE_MS = SECOND;

/** A piece is late when it has taken this many times as long as the last full-size piece that one request has fetched. */
const LATE_FACTOR = 3;

/** One request for a piece, from `offset` to the piece's end. */
interface Fetch {
  offset: number;
  startedAt: number;
  /** When its last byte arrived, or else when it started. */
  movedAt: number;
  controller: AbortController;
}

/** One range of a download, gathered in memory. Its offsets count from the start of the client's response. */
interface Piece {
  readonly start: number;
  readonly end: number;
  readonly memory: Buffer;
  arrivedBytes: number;
  /** Set while it is being fetched. */
  fetch?: Fetch;
}

export interface WindowOptions {
  fetcher: RangeFetcher;
  lease: Lease;
  clock: Clock;
  /** The length of the client's response. */
  length: number;
  /** Called when a piece has got more bytes, has been completed, or has failed. */
  onChange(): void;
}

/** The pieces that are held ahead of one client. */
export class PieceWindow {
  readonly #options: WindowOptions;
  /** In order. There may be gaps between them. */
  readonly #pieces: Piece[] = [];
  readonly #stopWatching: () => void;
  #fetchedBytes = 0;
  #lastDurationMs = Infinity;
  #lackedMemoryAt = Number.NEGATIVE_INFINITY;
  #replacedStalledAt = Number.NEGATIVE_INFINITY;
  #failure?: RangeFailure | 'gave way';

  constructor(options: WindowOptions) {
    this.#options = options;
    this.#stopWatching = watchForQueuedRequest(options.fetcher.upstream, options.clock, () => {
      this.#failure ??= 'gave way';
    });
  }

  /** All that has arrived for its pieces so far. */
  get fetchedBytes(): number {
    return this.#fetchedBytes;
  }

  get connections(): number {
    return this.#pieces.filter((piece) => piece.fetch).length;
  }

  /** How many pieces it may hold now. */
  get share(): number {
    return this.#options.lease.share;
  }

  /** Set once a piece has failed, or another request needs the connections. The window is of no more use then. */
  get failure(): RangeFailure | 'gave way' | undefined {
    return this.#failure ?? (this.#options.lease.isRecalled ? 'refused' : undefined);
  }

  /** Why the pieces are not fast: their failure, or `no memory` if a piece could get none within the last lap. */
  get obstacle(): OneConnectionReason | undefined {
    const lacksMemory = this.#options.clock.now() - this.#lackedMemoryAt < LIMITS.lapMs;
    return this.failure ?? (lacksMemory ? 'no memory' : undefined);
  }

  /** True if a piece was asked for again within the last lap, because it had stalled. */
  get hasReplacedStalledPiece(): boolean {
    return this.#options.clock.now() - this.#replacedStalledAt < LIMITS.lapMs;
  }

  /** Whether a piece that is being fetched has got no byte since that time. */
  hasSilentPiece(since: number): boolean {
    return this.#pieces.some(({ fetch }) => fetch && fetch.movedAt < since);
  }

  /**
   * Starts pieces for the first missing bytes from `offset` on, for as long as both bounds allow. Only the pieces
   * before the new one count towards `most.pieces`, so that an early gap is filled whenever there is free memory.
   */
  fill(offset: number, most: { connections: number; pieces: number }): void {
    while (this.connections < most.connections) {
      const gap = this.#firstGapFrom(offset);
      if (!gap || gap.index >= most.pieces) return;
      const memory = this.#options.lease.take();
      if (!memory) {
        this.#lackedMemoryAt = this.#options.clock.now();
        return;
      }
      const end = Math.min(gap.end, gap.start + memory.length);
      const piece = { start: gap.start, end, memory, arrivedBytes: 0 };
      this.#pieces.splice(gap.index, 0, piece);
      void this.#fetch(piece);
    }
  }

  dropBefore(offset: number): void {
    while (this.#pieces[0] && this.#pieces[0].end <= offset) this.#dropFirst();
  }

  /** What has arrived of the first piece from `offset` on, which may be nothing. It is valid until that piece is dropped. */
  read(offset: number): Buffer {
    const [first] = this.#pieces;
    if (!first || offset < first.start) return Buffer.alloc(0);
    return first.memory.subarray(offset - first.start, first.arrivedBytes);
  }

  /** If the first piece is late, this closes its connection and asks for its rest on another. */
  refetchFirstIfLate(): void {
    const [first] = this.#pieces;
    if (!first?.fetch || !this.#isLate(first, first.fetch)) return;
    const now = this.#options.clock.now();
    if (now - first.fetch.movedAt >= STALLED_PIECE_MS) this.#replacedStalledAt = now;
    first.fetch.controller.abort();
    void this.#fetch(first);
  }

  /** Ends every fetch, closes the connections, and gives the memory back. */
  close(): void {
    this.#stopWatching();
    while (this.#pieces.length > 0) this.#dropFirst();
    this.#options.lease.end();
    this.#options.fetcher.close();
  }

  /** A piece that will be complete soon is not late, because a new connection would take longer to get up to speed. */
  #isLate(piece: Piece, { startedAt, offset }: Fetch): boolean {
    const takenMs = this.#options.clock.now() - startedAt;
    const allowedMs = Math.max(LATE_FACTOR * this.#lastDurationMs, LATE_PIECE_MS);
    const reached = piece.start + piece.arrivedBytes;
    const rate = (reached - offset) / takenMs;
    const isCompleteSoon = reached + rate * LATE_PIECE_MS >= piece.end;
    return takenMs > allowedMs && !isCompleteSoon;
  }

  /** `index` is the place in the list for a piece in that gap. */
  #firstGapFrom(offset: number): { start: number; end: number; index: number } | undefined {
    let start = offset;
    for (const [index, piece] of this.#pieces.entries()) {
      if (start < piece.start) return { start, end: piece.start, index };
      start = Math.max(start, piece.end);
    }
    const { length } = this.#options;
    return start < length ? { start, end: length, index: this.#pieces.length } : undefined;
  }

  async #fetch(piece: Piece): Promise<void> {
    const { fetcher, clock, onChange } = this.#options;
    const controller = new AbortController();
    const { signal } = controller;
    const startedAt = clock.now();
    const offset = piece.start + piece.arrivedBytes;
    const isWholePiece = piece.end - offset === piece.memory.length;
    const fetch = { offset, startedAt, movedAt: startedAt, controller };
    piece.fetch = fetch;

    const put = (chunk: Buffer) => {
      // After an abort, the memory belongs to another fetch.
      if (signal.aborted) return;
      piece.arrivedBytes += chunk.copy(piece.memory, piece.arrivedBytes);
      this.#fetchedBytes += chunk.length;
      fetch.movedAt = clock.now();
      onChange();
    };
    const sink = { ...unpaced(put), readSize: piece.memory.length };
    const result = await fetcher.fetch(offset, piece.end - offset, sink, signal);
    if (signal.aborted) return;

    piece.fetch = undefined;
    if (result !== 'served') this.#failure ??= result;
    else if (isWholePiece) this.#lastDurationMs = clock.now() - startedAt;
    onChange();
  }

  #dropFirst(): void {
    const piece = this.#pieces.shift() as Piece;
    piece.fetch?.controller.abort();
    this.#options.lease.giveBack(piece.memory);
  }
}
