import type { OneConnectionReason } from '../../shared/contracts/log-lines.ts';
import { Failure } from '../../shared/failure.ts';
import { SECOND } from '../../shared/limits.ts';
import { unpaced } from '../../shared/net/sink.ts';
import { formatDuration } from '../../shared/units.ts';
import type { Clock } from '../clock.ts';
import { type RangeFetcher, watchOtherRequests } from './range-fetcher.ts';
import type { ReadAheadPool } from './read-ahead-pool.ts';

/** No piece is late or stalled before this. A new connection takes about that long to reach its speed on a long link. */
const PATIENCE_MS = SECOND;

/** A piece is late when it has taken this many times as long as the last full-size piece that one request has fetched. */
const LATE_FACTOR = 3;

/** One range of a download, gathered in memory. Its offsets count from the start of the client's response. */
interface Piece {
  readonly start: number;
  readonly end: number;
  readonly memory: Buffer;
  arrivedBytes: number;
  /** When its last byte arrived, or else when it was first asked for. */
  movedAt: number;
  /** Set while it is being fetched, from `offset` to its end. */
  fetch?: { offset: number; startedAt: number; controller: AbortController };
}

interface Options {
  fetcher: RangeFetcher;
  /** The pull has joined it, and the window leaves it when it closes. */
  memory: ReadAheadPool;
  clock: Clock;
  /** The length of the client's response. */
  length: number;
  /** Called when a piece has got more bytes, has been completed, or has failed. */
  onChange(): void;
}

/** The pieces that are held ahead of one client. */
export class PieceWindow {
  /** All that has arrived for its pieces so far. */
  fetchedBytes = 0;
  /** It is `no memory` if the last piece that it tried to start could get none. */
  whyNotFaster: OneConnectionReason = 'no faster';
  readonly #options: Options;
  readonly #troubleOfOthers: () => OneConnectionReason | undefined;
  /** In order. There may be gaps between them. */
  readonly #pieces: Piece[] = [];
  #lastDurationMs = Infinity;
  #failure?: OneConnectionReason;

  constructor(options: Options) {
    this.#options = options;
    this.#troubleOfOthers = watchOtherRequests(options.fetcher.upstream, () => options.clock.now());
  }

  get connections(): number {
    return this.#pieces.filter((piece) => piece.fetch).length;
  }

  get isEmpty(): boolean {
    return this.#pieces.length === 0;
  }

  /** True if it has pieces, and each has got its first bytes. */
  get isFlowing(): boolean {
    return !this.isEmpty && this.#pieces.every((piece) => piece.arrivedBytes > 0);
  }

  findStall(): Failure | undefined {
    const { clock, fetcher } = this.#options;
    const hasStalled = this.#pieces.some(({ fetch, movedAt }) => fetch && clock.now() - movedAt >= PATIENCE_MS);
    if (!hasStalled || this.findFailure()) return undefined;
    return new Failure('stuck', `${fetcher.upstream.name} sent nothing of a piece in ${formatDuration(PATIENCE_MS)}`);
  }

  /** Set once a piece has failed, or another request needs the connections. The window is of no more use then. */
  findFailure(): OneConnectionReason | undefined {
    this.#failure ??= this.#troubleOfOthers();
    return this.#failure;
  }

  /**
   * Starts pieces for the first missing bytes from `offset` on, for as long as both bounds allow. Only the pieces
   * before the new one count towards `most.pieces`, so that an early gap is filled whenever there is free memory.
   */
  fill(offset: number, most: { connections: number; pieces: number }): void {
    while (this.connections < most.connections) {
      const { start, end, index } = this.#firstGapFrom(offset);
      if (start >= end || index >= most.pieces) return;
      const memory = this.#options.memory.take();
      this.whyNotFaster = memory ? 'no faster' : 'no memory';
      if (!memory) return;
      const movedAt = this.#options.clock.now();
      const piece = { start, end: Math.min(end, start + memory.length), memory, arrivedBytes: 0, movedAt };
      this.#pieces.splice(index, 0, piece);
      void this.#fetch(piece);
    }
  }

  /** Drops the pieces before `offset`, and returns what has arrived of the next. That is valid until the next call. */
  readFrom(offset: number): Buffer | undefined {
    while (this.#pieces[0] && this.#pieces[0].end <= offset) {
      const piece = this.#pieces.shift() as Piece;
      piece.fetch?.controller.abort();
      this.#options.memory.giveBack(piece.memory);
    }
    const [first] = this.#pieces;
    if (!first || offset < first.start || offset >= first.start + first.arrivedBytes) return undefined;
    return first.memory.subarray(offset - first.start, first.arrivedBytes);
  }

  /** If the first piece is late, this closes its connection and asks for its rest on another. */
  refetchFirstIfLate(): void {
    const [first] = this.#pieces;
    if (!first?.fetch) return;
    const takenMs = this.#options.clock.now() - first.fetch.startedAt;
    if (takenMs <= Math.max(LATE_FACTOR * this.#lastDurationMs, PATIENCE_MS)) return;
    const reached = first.start + first.arrivedBytes;
    const rate = (reached - first.fetch.offset) / takenMs;
    // It will be complete before a new connection would be up to speed.
    if (reached + rate * PATIENCE_MS >= first.end) return;
    first.fetch.controller.abort();
    void this.#fetch(first);
  }

  /** Ends every fetch, closes the connections, and gives the memory back. */
  close(): void {
    this.readFrom(Infinity);
    this.#options.memory.leave();
    this.#options.fetcher.close();
  }

  /** `index` is the place in the list for a piece in that gap. */
  #firstGapFrom(offset: number): { start: number; end: number; index: number } {
    let start = offset;
    for (const [index, piece] of this.#pieces.entries()) {
      if (start < piece.start) return { start, end: piece.start, index };
      start = Math.max(start, piece.end);
    }
    return { start, end: this.#options.length, index: this.#pieces.length };
  }

  async #fetch(piece: Piece): Promise<void> {
    const { fetcher, clock, onChange } = this.#options;
    const controller = new AbortController();
    const { signal } = controller;
    const startedAt = clock.now();
    const offset = piece.start + piece.arrivedBytes;
    const length = piece.end - offset;
    piece.fetch = { offset, startedAt, controller };

    const put = (chunk: Buffer) => {
      // After an abort, the memory belongs to another fetch.
      if (signal.aborted) return;
      piece.arrivedBytes += chunk.copy(piece.memory, piece.arrivedBytes);
      piece.movedAt = clock.now();
      this.fetchedBytes += chunk.length;
      // The last bytes are announced once their connection is free for the next piece.
      if (piece.start + piece.arrivedBytes < piece.end) onChange();
    };
    const result = await fetcher.fetch(offset, length, signal, { ...unpaced(put), readSize: piece.memory.length });
    if (signal.aborted) return;

    piece.fetch = undefined;
    if (result !== 'served') this.#failure ??= result;
    else if (length === piece.memory.length) this.#lastDurationMs = clock.now() - startedAt;
    onChange();
  }
}
