import { EventEmitter } from 'node:events';
import { earliestRetry, extend, retryTime, type Streak } from '../auth/schedule.ts';
import type { Session, SessionKeeper } from '../auth/session-keeper.ts';
import type { Clock } from '../clock.ts';
import { Failure } from '../failure.ts';
import { Probe } from './probe.ts';

/** What was wrong: only this route, the session, or the whole server. */
export type Verdict = 'route' | 'session' | 'server';

/** `degraded`: the session works but renewal does not. */
export type ServerState = 'starting' | 'ready' | 'degraded' | 'unreachable' | 'unauthenticated';

const PROBE_GAP_MS = 200;
const PROBE_GAP_WHILE_DOWN_MS = 1000;
/** For this long, the same reply to the same request needs no new probe. */
const ROUTE_MEMORY_MS = 1000;

/** One server's health. Only a failed connection and the status probe change it; a request can only raise a suspicion. */
export class Server extends EventEmitter<{ down: [Failure]; up: [] }> {
  readonly #clock: Clock;
  readonly #random: () => number;
  readonly #probe: Probe;
  #outage?: Streak;
  #hasAnswered = false;
  #brokenRoute?: { symptom: string; at: number };
  #cancelRetry?: () => void;
  #isStopped = false;

  constructor(
    readonly keeper: SessionKeeper,
    { clock, random }: { clock: Clock; random: () => number },
  ) {
    super();
    this.#clock = clock;
    this.#random = random;
    this.#probe = new Probe(clock, () => this.#callStatus());
    // A handshake ends in the same status call.
    keeper.on('opened', () => this.#markUp());
    keeper.on('failed', (failure, what) => {
      if (what === 'renewal' && failure.isOutage && !this.#outage) this.failed(failure);
    });
  }

  get name(): string {
    return this.keeper.login.endpoint.name;
  }

  get health(): 'up' | 'unknown' | 'down' {
    if (this.#outage) return 'down';
    return this.#hasAnswered ? 'up' : 'unknown';
  }

  /** What keeps it from serving, or from renewing. */
  get trouble(): Streak | undefined {
    return this.#outage ?? this.keeper.streak;
  }

  get state(): ServerState {
    const { session, streak } = this.keeper;
    if (this.#outage) return 'unreachable';
    if (session) return streak ? 'degraded' : 'ready';
    return streak ? 'unauthenticated' : 'starting';
  }

  stop(): void {
    this.#isStopped = true;
    this.#cancelRetry?.();
    this.removeAllListeners().keeper.removeAllListeners().stop();
    this.keeper.login.endpoint.pool.closeIdle();
  }

  /** A connection that could not be made is proof enough. Anything else is left to the probe. */
  failed(failure: Failure): void {
    if (failure.code !== 'unreachable' && failure.code !== 'tls') void this.suspect();
    else if (!this.#outage) this.#markDown(failure, this.#clock.now());
  }

  /** Asks for a verdict on a request that went wrong, on `session` if it had ours. */
  async suspect(session?: Session, symptom?: string): Promise<Verdict> {
    const known = this.#brokenRoute;
    const isKnown = known && known.symptom === symptom && this.#clock.now() - known.at < ROUTE_MEMORY_MS;
    if (!isKnown && !this.#isStopped) await this.#probe.next(this.#earliestProbe());
    if (this.#outage) return 'server';
    if (session && session !== this.keeper.session) return 'session';
    if (symptom && !isKnown) this.#brokenRoute = { symptom, at: this.#clock.now() };
    return 'route';
  }

  /** The verdict on a 401. */
  async suspectSession(session: Session, symptom: string): Promise<Verdict> {
    if (session !== this.keeper.session) return 'session';
    const verdict = await this.suspect(session, symptom);
    // Where the status route asks nobody for a credential, the probe cannot tell, and the 401 has to be believed.
    if (verdict !== 'route' || session.method !== 'key' || !(await session.login.isStatusOpen().catch(() => false)))
      return verdict;
    this.keeper.drop(session);
    return 'session';
  }

  /** A session that the server has accepted since this call. */
  async provenSession(): Promise<Session> {
    await this.keeper.acquire();
    await this.#probe.next(this.#outage ? this.#earliestProbe() : 'now');
    if (this.#outage) throw this.#outage.failure;
    return this.keeper.acquire();
  }

  #earliestProbe(): number {
    const outage = this.#outage;
    if (!outage) return this.#probe.askedAt + PROBE_GAP_MS;
    const isBlip = this.#clock.now() - outage.since < 2 * PROBE_GAP_WHILE_DOWN_MS;
    return earliestRetry(outage, isBlip ? PROBE_GAP_MS : PROBE_GAP_WHILE_DOWN_MS);
  }

  /** Resolves with whether the server is down. */
  async #callStatus(): Promise<boolean> {
    const { session, login } = this.keeper;
    const startedAt = this.#clock.now();
    const outcome = await login.accepts(session ?? { method: 'none' }).catch(Failure.from);
    // New settings have taken over meanwhile, and this was about the old ones.
    if (login !== this.keeper.login) return false;
    if (outcome instanceof Failure && outcome.isOutage) {
      this.#markDown(outcome, startedAt);
    } else if (outcome instanceof Failure && outcome.code === 'local') {
      if (this.#outage) this.#markDown(this.#outage.failure, startedAt);
    } else {
      const wasDown = this.#outage !== undefined;
      if (wasDown) this.keeper.retryNow();
      if (session && outcome === false) this.keeper.drop(session, wasDown ? 'outage' : 'age');
      this.#markUp();
    }
    return this.#outage !== undefined;
  }

  #markUp(): void {
    const wasDown = this.#outage !== undefined;
    this.#outage = undefined;
    this.#hasAnswered = true;
    this.#cancelRetry?.();
    if (wasDown) this.emit('up');
  }

  #markDown(failure: Failure, at: number): void {
    if (this.#isStopped) return;
    this.#outage = extend(this.#outage, failure, at);
    this.#cancelRetry?.();
    const pauseMs = Math.max(0, retryTime(this.#outage, this.#random()) - this.#clock.now());
    this.#cancelRetry = this.#clock.after(pauseMs, () => void this.#probe.next('now'));
    this.emit('down', failure);
  }
}
