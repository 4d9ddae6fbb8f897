import { EventEmitter } from 'node:events';
import { extend, retryTime, type Streak } from '../auth/schedule.ts';
import type { Session, SessionKeeper } from '../auth/session-keeper.ts';
import type { Clock } from '../clock.ts';
import { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import { SharedCall } from './shared-call.ts';

/** `degraded`: the session works but renewal does not. */
export type UpstreamState = 'starting' | 'ready' | 'degraded' | 'unreachable' | 'unauthenticated';

interface Events {
  down: [Failure];
  up: [lastedMs: number];
  /** A handshake has failed, and not because the upstream is down. */
  refusing: [Failure];
}

/** One registry or controller. It is up when Anka itself answers the health check; a request can only ask for one. */
export class Upstream extends EventEmitter<Events> {
  readonly #clock: Clock;
  readonly #random: () => number;
  readonly #healthCheck: SharedCall;
  #outage?: Streak;
  #hasAnswered = false;
  #knownOddity?: { symptom: string; at: number };
  #nextCheck?: { at: number; cancel(): void };
  #isStopped = false;

  constructor(
    readonly keeper: SessionKeeper,
    { clock, random }: { clock: Clock; random: () => number },
  ) {
    super();
    this.#clock = clock;
    this.#random = random;
    this.#healthCheck = new SharedCall(clock, () => this.#askAnka());
    // A handshake ends in the same check.
    keeper.on('opened', () => this.#markUp());
    keeper.on('failed', async (failure, what) => {
      if (what === 'renewal' && !this.#outage) await this.failed(failure);
      if (what === 'renewal' && !this.#outage) this.emit('refusing', failure);
    });
  }

  get name(): string {
    return this.keeper.login.endpoint.name;
  }

  get health(): 'up' | 'unknown' | 'down' {
    if (this.#outage) return 'down';
    return this.#hasAnswered && !(this.keeper.streak && !this.keeper.session) ? 'up' : 'unknown';
  }

  get state(): UpstreamState {
    const { session, streak } = this.keeper;
    if (this.#outage) return 'unreachable';
    if (session) return streak ? 'degraded' : 'ready';
    return streak ? 'unauthenticated' : 'starting';
  }

  /** What keeps it from serving, or from renewing. */
  get trouble(): Streak | undefined {
    return this.#outage ?? this.keeper.streak;
  }

  /** Set while it cannot serve. */
  get failingSince(): number | undefined {
    return this.state === 'degraded' ? undefined : this.trouble?.since;
  }

  /** Until it is next asked of its own accord, while it is down. */
  get nextCheckMs(): number | undefined {
    return this.#nextCheck && Math.max(0, this.#nextCheck.at - this.#clock.now());
  }

  stop(): void {
    this.#isStopped = true;
    this.#nextCheck?.cancel();
    this.removeAllListeners().keeper.removeAllListeners().stop();
    this.keeper.login.endpoint.pool.closeIdle();
  }

  /** With `mustBeChecked`, one that Anka has accepted since this call. `Expect` is no substitute: a load balancer answers it. */
  async session(mustBeChecked: boolean, uploadBytes = 0): Promise<Session> {
    if (uploadBytes >= LIMITS.longUploadBytes) await this.keeper.freshen();
    const session = this.keeper.session ?? (await this.#awaitSession());
    if (!mustBeChecked) return session;
    await this.check();
    if (this.#outage) throw this.#outage.failure;
    return this.#awaitSession();
  }

  /** It has answered a request that was sent at `sentAt` with success. */
  served(session: Session | undefined, sentAt: number): void {
    if (session) this.keeper.accepted(session, sentAt);
    if (this.#outage) void this.check();
  }

  /** A connection that could not be made is proof enough. Anything else is left to the health check. */
  async failed(failure: Failure): Promise<void> {
    if (failure.code === 'local' || failure.code === 'key-command' || this.#outage) return;
    if (failure.code === 'unreachable' || failure.code === 'tls') this.#markDown(failure, this.#clock.now());
    else await this.check();
  }

  /** Resolves when `health` is up to date. `symptom` names the odd reply that is the reason for asking. */
  async check(symptom?: string): Promise<void> {
    const known = this.#knownOddity;
    const isKnown = known && known.symptom === symptom && this.#clock.now() - known.at < LIMITS.oddReplyMemoryMs;
    if (this.#isStopped || (isKnown && !this.#outage)) return;
    await this.#healthCheck.next(this.failingSince === undefined ? 0 : LIMITS.healthCheckGapMs);
    if (symptom && !this.#outage) this.#knownOddity = { symptom, at: this.#clock.now() };
  }

  /** After a 401: whether the session is dead, in which case it is being replaced. */
  async hasLost(session: Session, symptom: string): Promise<boolean> {
    const isCurrent = () => session === this.keeper.session;
    if (isCurrent()) await this.check(symptom);
    if (!isCurrent() || this.#outage) {
      // Then the route itself may be fine, and its next 401 needs a check of its own.
      this.#knownOddity = undefined;
      return true;
    }
    // Where the status route asks nobody for a credential, the check cannot tell, and the 401 has to be believed.
    if (session.method !== 'key' || !(await session.login.isStatusOpen().catch(() => false))) return false;
    this.keeper.drop(session);
    return true;
  }

  /** A handshake that something else answers in Anka's place is an outage, and no refusal of the key. */
  #awaitSession(): Promise<Session> {
    return this.keeper.acquire().catch(async (failure: Failure) => {
      if (!failure.mayPass) await this.failed(failure);
      throw failure;
    });
  }

  /** Resolves with whether it is down. */
  async #askAnka(): Promise<boolean> {
    const { session, login } = this.keeper;
    const startedAt = this.#clock.now();
    const outcome = await login.accepts(session ?? { method: 'none' }).catch(Failure.from);
    // New settings, or a new session, have worked meanwhile.
    const isOutdated = login !== this.keeper.login || (this.keeper.session ?? session) !== session;
    if (isOutdated && !this.#outage) return false;
    if (outcome instanceof Failure && outcome.isOutage) {
      this.#markDown(outcome, startedAt);
    } else if (outcome instanceof Failure && outcome.code === 'local') {
      // Trouble on this machine says nothing about the upstream.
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
    const outage = this.#outage;
    this.#nextCheck?.cancel();
    [this.#outage, this.#nextCheck, this.#hasAnswered] = [undefined, undefined, true];
    if (outage) this.emit('up', this.#clock.now() - outage.since);
  }

  #markDown(failure: Failure, at: number): void {
    if (this.#isStopped) return;
    const isNews = !this.#outage;
    this.#outage = extend(this.#outage, failure, at);
    this.#nextCheck?.cancel();
    const dueAt = retryTime(this.#outage, this.#random());
    const cancel = this.#clock.after(Math.max(0, dueAt - this.#clock.now()), () => void this.#healthCheck.next(0));
    this.#nextCheck = { at: dueAt, cancel };
    if (isNews) this.emit('down', failure);
  }
}
