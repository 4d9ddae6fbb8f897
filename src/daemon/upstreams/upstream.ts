import { EventEmitter } from 'node:events';
import type { Login } from '../../shared/auth/login.ts';
import type { UpstreamState } from '../../shared/contracts/health.ts';
import { Failure } from '../../shared/failure.ts';
import { LIMITS, MINUTE, MiB } from '../../shared/limits.ts';
import type { Endpoint } from '../../shared/net/endpoint.ts';
import type { Clock } from '../clock.ts';
import { extend, retryTime, type Streak } from '../sessions/schedule.ts';
import type { Session, SessionKeeper } from '../sessions/session-keeper.ts';
import { SharedCall } from './shared-call.ts';

/** A gateway may buffer an upload before it shows the token to Anka, so one this long gets a young session. */
const LONG_UPLOAD_BYTES = 64 * MiB;

/** A maintenance page may ask for a pause of hours, and be gone in minutes. */
const LONGEST_PAUSE_MS = 10 * MINUTE;

interface Events {
  down: [Failure];
  up: [lastedMs: number];
  /** A handshake has failed, and not because the upstream is down. */
  refusing: [Failure];
}

/** One registry or controller. It is up when Anka itself answers the health check. An odd reply only triggers a check. */
export class Upstream extends EventEmitter<Events> {
  /** How often a request has had to wait after it was refused. Parallel pulls give up their connections then. */
  refusals = 0;
  /** If this has grown since a request was sent, the reply may have come from whatever answered during the outage. */
  endedOutages = 0;
  readonly #clock: Clock;
  readonly #random: () => number;
  readonly #healthCheck: SharedCall;
  #outage?: Streak;
  #hasAnswered = false;
  /** The last odd reply after which a check found Anka up. The same reply needs no new check for a moment. */
  #clearedSymptom?: { symptom: string; at: number };
  #nextCheck?: { at: number; cancel(): void };
  #isStopped = false;
  #pauseEndsAt = Number.NEGATIVE_INFINITY;

  constructor(
    readonly keeper: SessionKeeper,
    { clock, random }: { clock: Clock; random: () => number },
  ) {
    super();
    this.#clock = clock;
    this.#random = random;
    this.#healthCheck = new SharedCall(clock, () => this.#askAnka());
    // The last step of a handshake is a health check.
    keeper.on('opened', () => this.#markUp());
    keeper.on('failed', (failure, what) => {
      if (what === 'renewal') void this.#renewalFailed(failure);
    });
  }

  get login(): Login {
    return this.keeper.login;
  }

  get endpoint(): Endpoint {
    return this.login.endpoint;
  }

  get name(): string {
    return this.endpoint.name;
  }

  get health(): 'up' | 'unknown' | 'down' {
    if (this.#outage) return 'down';
    return this.#hasAnswered && this.state !== 'unauthenticated' ? 'up' : 'unknown';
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

  /** While it is down, the time until the next check that no request has asked for. */
  get nextCheckMs(): number | undefined {
    return this.#nextCheck && Math.max(0, this.#nextCheck.at - this.#clock.now());
  }

  /** What is left of the pause that it has asked of any forwarded request or piece. No piece is asked of it meanwhile. */
  get pauseLeftMs(): number {
    return Math.max(0, this.#pauseEndsAt - this.#clock.now());
  }

  /** Records a reply's Retry-After, if it had one. */
  noteRetryAfter(ms = 0): void {
    const endsAt = this.#clock.now() + Math.min(ms, LONGEST_PAUSE_MS);
    this.#pauseEndsAt = Math.max(this.#pauseEndsAt, endsAt);
  }

  stop(): void {
    this.#isStopped = true;
    this.#nextCheck?.cancel();
    this.removeAllListeners();
    this.keeper.removeAllListeners();
    this.keeper.stop();
    this.endpoint.pool.closeIdle();
  }

  /**
   * A session for one request. With `mustBeChecked`, Anka has accepted it since this call. `Expect: 100-continue` cannot
   * replace that check, because a load balancer answers it.
   */
  async session(mustBeChecked: boolean, uploadBytes = 0): Promise<Session> {
    if (uploadBytes >= LONG_UPLOAD_BYTES) await this.keeper.freshen();
    const session = this.keeper.session ?? (await this.#awaitSession());
    if (!mustBeChecked) return session;
    await this.check();
    if (this.#outage) throw this.#outage.failure;
    return this.#awaitSession();
  }

  /** It has answered a request with success. */
  served(): void {
    if (this.#outage) void this.check();
  }

  /** A connection that could not be made marks it as down. After any other failure, the health check decides. */
  async failed(failure: Failure): Promise<void> {
    if (failure.code === 'local' || failure.code === 'key-command' || this.#outage) return;
    if (failure.code === 'unreachable' || failure.code === 'tls') this.#markDown(failure, this.#clock.now());
    else await this.check();
  }

  /** Resolves when `health` is up to date. `symptom` names the odd reply that is the reason for asking. */
  async check(symptom?: string): Promise<void> {
    const known = this.#clearedSymptom;
    const isKnown = known && known.symptom === symptom && this.#clock.now() - known.at < LIMITS.oddReplyMemoryMs;
    if (this.#isStopped || (isKnown && !this.#outage)) return;
    await this.#healthCheck.next(this.failingSince === undefined ? 0 : LIMITS.healthCheckGapMs);
    if (symptom && !this.#outage) this.#clearedSymptom = { symptom, at: this.#clock.now() };
  }

  /** After a 401: whether the session is dead, in which case it is being replaced. */
  async hasLost(session: Session, symptom: string): Promise<boolean> {
    const isCurrent = () => session === this.keeper.session;
    if (isCurrent()) await this.check(symptom);
    if (!isCurrent() || this.#outage) {
      // Then the route itself may be fine, and its next 401 needs a check of its own.
      this.#clearedSymptom = undefined;
      return true;
    }
    if (session.method !== 'key') return false;
    // If the status route needs no credential, it cannot test a session, so any 401 starts a new handshake.
    const isStatusOpen = await session.login.isStatusOpen().catch(() => false);
    if (isStatusOpen) this.keeper.drop(session);
    return isStatusOpen;
  }

  async #awaitSession(): Promise<Session> {
    try {
      return await this.keeper.acquire(this.#refusesCredential() ? 0 : LIMITS.handshakeGapMs);
    } catch (error) {
      const failure = Failure.from(error);
      // Something else may have answered in Anka's place. That is an outage, and no refusal of the key.
      if (!failure.isTransient) await this.failed(failure);
      throw failure;
    }
  }

  /** It is up, and has said no more than once. That needs an operator, so no request waits for the next handshake. */
  #refusesCredential(): boolean {
    const { streak } = this.keeper;
    return !this.#outage && streak !== undefined && streak.count > 1 && !streak.failure.isTransient;
  }

  async #renewalFailed(failure: Failure): Promise<void> {
    await this.failed(failure);
    if (!this.#outage) this.emit('refusing', failure);
  }

  async #askAnka(): Promise<void> {
    const { session, login } = this.keeper;
    const startedAt = this.#clock.now();
    const result = await login.accepts(session ?? { method: 'none' }).catch(Failure.from);

    // New settings, or a new session, that have worked meanwhile make this result out of date.
    const hasNewSession = this.keeper.session !== undefined && this.keeper.session !== session;
    if ((login !== this.login || hasNewSession) && !this.#outage) return;

    if (result instanceof Failure && result.isOutage) {
      this.#markDown(result, startedAt);
    } else if (result instanceof Failure && result.code === 'local') {
      // Trouble on this machine says nothing about the upstream, but an outage still needs its next check.
      if (this.#outage) this.#markDown(this.#outage.failure, startedAt);
    } else {
      this.#answered(result === false ? session : undefined);
    }
  }

  #answered(rejected: Session | undefined): void {
    const wasDown = this.#outage !== undefined;
    if (wasDown) this.keeper.retryNow();
    if (rejected) this.keeper.drop(rejected, wasDown ? 'outage' : 'age');
    this.#markUp();
  }

  #markUp(): void {
    const outage = this.#outage;
    this.#nextCheck?.cancel();
    this.#nextCheck = undefined;
    this.#outage = undefined;
    this.#hasAnswered = true;
    if (!outage) return;
    this.endedOutages++;
    this.emit('up', this.#clock.now() - outage.since);
  }

  #markDown(failure: Failure, at: number): void {
    if (this.#isStopped) return;
    const isNewOutage = !this.#outage;
    this.#outage = extend(this.#outage, failure, at);
    this.#nextCheck?.cancel();
    const dueAt = retryTime(this.#outage, this.#random());
    const cancel = this.#clock.after(Math.max(0, dueAt - this.#clock.now()), () => void this.#healthCheck.next(0));
    this.#nextCheck = { at: dueAt, cancel };
    if (isNewOutage) this.emit('down', failure);
  }
}
