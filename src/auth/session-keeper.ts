import { EventEmitter } from 'node:events';
import type { Clock } from '../clock.ts';
import { Failure } from '../failure.ts';
import { Lifetime } from './lifetime.ts';
import type { Login, Pass } from './login.ts';
import { callTimeout, extend, isFresh, renewalDelay, retryTime, type Streak } from './schedule.ts';

export interface Session extends Pass {
  login: Login;
  openedAt: number;
}

export interface KeeperOptions {
  ttlMs: number;
  clock: Clock;
  random: () => number;
}

export interface KeeperState {
  /** `degraded`: the session works but renewal does not. */
  state: 'starting' | 'ready' | 'degraded' | 'unreachable' | 'unauthenticated';
  method?: Pass['method'];
  sessionAgeMs?: number;
  lifetimeMs: number;
  nextRenewalMs: number;
  failure?: Failure;
  /** Set while reloaded credentials have not taken over. */
  candidate?: { failure?: Failure };
}

interface Events {
  opened: [session: Session, why: 'first' | 'renewed' | 'recovered' | 'rotated'];
  failed: [failure: Failure, what: 'renewal' | 'candidate' | 'request'];
  shortened: [lifetimeMs: number];
}

/** A login and its schedule. */
interface Job {
  login: Login;
  dueAt: number;
  streak?: Streak;
}

/** While a server fails, clients can bring a retry forward, but only to this long after the last one. */
const RETRY_GAP_MS = 1000;
/** Timers may stand still while the machine sleeps, so none is trusted for longer than this. */
const LONGEST_TIMER_MS = 3000;
const WAIT_MS = 5000;
const WAIT_WHILE_FAILING_MS = 1000;

/** Keeps a working session with one server. */
export class SessionKeeper extends EventEmitter<Events> {
  readonly #clock: Clock;
  readonly #random: () => number;
  readonly #lifetime: Lifetime;
  readonly #waiters = new Set<() => void>();
  #current: Job;
  #candidate?: Job;
  #running?: Job;
  #session?: Session;
  #reachable = true;
  #hasWorked = false;
  #stopped = false;
  #cancelTimer?: () => void;

  constructor(login: Login, { ttlMs, clock, random }: KeeperOptions) {
    super();
    this.#current = { login, dueAt: clock.now() };
    this.#clock = clock;
    this.#random = random;
    this.#lifetime = new Lifetime(ttlMs);
  }

  get login(): Login {
    return this.#current.login;
  }

  get isReady(): boolean {
    return this.#reachable && this.#usable() !== undefined;
  }

  /** Zero while all is well. */
  get failingForMs(): number {
    const { streak } = this.#current;
    return streak ? this.#clock.now() - streak.since : 0;
  }

  start(): void {
    this.#advance();
  }

  stop(): void {
    this.#stopped = true;
    this.#cancelTimer?.();
    this.#wake();
  }

  /** A session for one request. Waits only when there is none. */
  async acquire(): Promise<Session> {
    const usable = this.#usable();
    if (usable) return usable;

    await this.#renewSoon(this.#current.streak ? WAIT_WHILE_FAILING_MS : WAIT_MS);
    const session = this.#usable();
    if (session) return session;
    throw (
      this.#current.streak?.failure ??
      new Failure('silent', `still waiting for a session with ${this.login.endpoint.name}`, 'try again')
    );
  }

  /** Renews early if the session is past its youth, without making the caller depend on that. */
  async freshen(): Promise<void> {
    const isOld = this.#session && this.#age(this.#session) > this.#lifetime.ms / 10;
    if (isOld && !this.#current.streak) await this.#renewSoon(WAIT_WHILE_FAILING_MS);
  }

  /** The server took `session` in a request that was sent at `sentAt`. */
  accepted(session: Session, sentAt: number): void {
    this.#reachable = true;
    this.#lifetime.sawLife(sentAt - session.openedAt);
  }

  /** The server answered 401. A late one, for a session that is already replaced, changes nothing. */
  rejected(session: Session): void {
    if (session !== this.#session) return;
    this.#session = undefined;
    this.#reachable = true;
    const before = this.#lifetime.ms;
    // After an outage, a dead session says nothing about the TTL.
    const wasDown = this.#current.streak?.failure.isOutage;
    if (wasDown) this.#current.streak = undefined;
    else if (session.method === 'key') this.#lifetime.sawDeath(this.#age(session));
    if (this.#lifetime.ms < before) this.emit('shortened', this.#lifetime.ms);
    this.#current.dueAt = Number.NEGATIVE_INFINITY;
    this.#advance();
  }

  /** A request could not get through. Handshakes then find out when the server is back. */
  unreachable(failure: Failure): void {
    this.#reachable = false;
    if (this.#current.streak) return;
    this.#backOff(this.#current, failure, this.#clock.now());
    this.emit('failed', failure, 'request');
    this.#advance();
  }

  /** `login` takes over once it has worked. Until then the present one stays in use. */
  propose(login: Login): void {
    this.#candidate = { login, dueAt: this.#clock.now() };
    this.#advance();
  }

  describe(): KeeperState {
    const session = this.#usable();
    const failure = this.#current.streak?.failure;
    let state: KeeperState['state'];
    if (!this.#reachable) state = 'unreachable';
    else if (session) state = failure ? 'degraded' : 'ready';
    else state = failure ? 'unauthenticated' : 'starting';
    return {
      state,
      method: session?.method,
      sessionAgeMs: session && this.#age(session),
      lifetimeMs: this.#lifetime.ms,
      nextRenewalMs: Math.max(0, this.#current.dueAt - this.#clock.now()),
      failure,
      candidate: this.#candidate && { failure: this.#candidate.streak?.failure },
    };
  }

  #age(session: Session): number {
    return this.#clock.now() - session.openedAt;
  }

  #usable(): Session | undefined {
    const session = this.#session;
    // Only TAP sessions expire.
    return session && (session.method !== 'key' || isFresh(this.#age(session), this.#lifetime.ms))
      ? session
      : undefined;
  }

  /** Resolves when the next handshake has ended, after `waitMs` at the latest, or at once if none is allowed yet. */
  async #renewSoon(waitMs: number): Promise<void> {
    const job = this.#current;
    const now = this.#clock.now();
    if (!job.streak || now - job.streak.lastAttemptAt >= RETRY_GAP_MS) job.dueAt = Math.min(job.dueAt, now);
    if ((job.dueAt > now && this.#running !== job) || this.#stopped) return;
    await new Promise<void>((resolve) => {
      const wake = () => {
        cancel();
        this.#waiters.delete(wake);
        resolve();
      };
      const cancel = this.#clock.after(waitMs, wake);
      this.#waiters.add(wake);
      this.#advance();
    });
  }

  #wake(): void {
    for (const wake of this.#waiters) wake();
  }

  /** The only place where a handshake starts, which is why there is never more than one. */
  #advance(): void {
    if (this.#running || this.#stopped) return;
    this.#cancelTimer?.();
    const job = this.#candidate && this.#candidate.dueAt < this.#current.dueAt ? this.#candidate : this.#current;
    const now = this.#clock.now();
    if (job.dueAt > now) {
      this.#cancelTimer = this.#clock.after(Math.min(job.dueAt - now, LONGEST_TIMER_MS), () => this.#advance());
      return;
    }
    this.#running = job;
    void job.login
      .open(callTimeout(job.streak))
      .then(
        (pass) => this.#adopt(job, pass),
        (error: unknown) => this.#recordFailure(job, Failure.from(error), now),
      )
      .finally(() => {
        this.#running = undefined;
        if (job === this.#current) this.#wake();
        this.#advance();
      });
  }

  #adopt(job: Job, pass: Pass): void {
    const isRotation = job === this.#candidate;
    // A candidate that a later reload has replaced meanwhile.
    if (!isRotation && job !== this.#current) return;
    const retired = this.#session;
    const session = { ...pass, login: job.login, openedAt: this.#clock.now() };
    const routine = this.#hasWorked ? 'renewed' : 'first';
    const why = isRotation ? 'rotated' : job.streak ? 'recovered' : routine;

    this.#current = job;
    if (isRotation) this.#candidate = undefined;
    this.#session = session;
    this.#reachable = true;
    this.#hasWorked = true;
    job.streak = undefined;
    job.dueAt = session.openedAt + renewalDelay(this.#lifetime.ms, this.#random());
    this.emit('opened', session, why);

    if (retired?.method !== 'key') return;
    void this.#lifetime.review({ age: () => this.#age(retired), isAccepted: () => retired.login.accepts(retired) });
  }

  #backOff(job: Job, failure: Failure, attemptAt: number): void {
    job.streak = extend(job.streak, failure, attemptAt);
    job.dueAt = retryTime(job.streak, this.#random());
  }

  #recordFailure(job: Job, failure: Failure, attemptAt: number): void {
    this.#backOff(job, failure, attemptAt);
    if (job === this.#current) {
      this.#reachable = !failure.isOutage;
      // A pass that does not expire is dead only by the server's word.
      if (!failure.isOutage && this.#session?.method !== 'key') this.#session = undefined;
    }
    this.emit('failed', failure, job === this.#current ? 'renewal' : 'candidate');
  }
}
