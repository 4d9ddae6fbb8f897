import { EventEmitter } from 'node:events';
import type { Authorization, Login } from '../../shared/auth/login.ts';
import { isSameKey } from '../../shared/auth/private-key.ts';
import { Failure, type FailureCode } from '../../shared/failure.ts';
import { LIMITS, MINUTE, SECOND } from '../../shared/limits.ts';
import type { KeyRefresher } from './key-refresher.ts';
import { Lifetime } from './lifetime.ts';
import { Renewal } from './renewal.ts';
import type { Streak, Timing } from './schedule.ts';

/** Each step of a handshake has its own limit, so this is reached only if several are slow. */
const SESSION_WAIT_MS = MINUTE;
/** While handshakes fail, a request waits this long for a new one: for the gap between two, and for it to finish. */
const NEW_HANDSHAKE_MS = 2 * SECOND;
/** After a refusal, it waits this long for new credentials that are being fetched or tried. */
const NEW_CREDENTIALS_MS = 10 * SECOND;

/** The failures that another key may cure. An outage is not among them. Anka may refuse an id in the words of `no-tap`. */
const KEY_REFUSALS: FailureCode[] = ['unknown-id', 'wrong-key', 'shake-refused', 'credential-refused', 'no-tap'];

export interface Session extends Authorization {
  login: Login;
  openedAt: number;
}

interface Events {
  opened: [session: Session, why: 'first' | 'renewed' | 'recovered' | 'rotated'];
  failed: [failure: Failure, what: 'renewal' | 'candidate'];
  shortened: [lifetimeMs: number];
}

const isSameLogin = (a: Login, b: Login) =>
  a.identity !== undefined && a.identity === b.identity && isSameKey(a.key, b.key);

/**
 * Supplies the sessions of one server, and renews each before it ends. Whether that server is up is not its concern.
 * `propose` is the only way to change its credential, for a reload and for a key command alike.
 */
export class SessionKeeper extends EventEmitter<Events> {
  /** Set if a command supplies the key. */
  refresher?: KeyRefresher;
  /** It has had a session at some time. */
  hasWorked = false;
  readonly #timing: Timing;
  readonly #waiters = new Set<() => void>();
  #lifetime: Lifetime;
  #current: Renewal;
  /** New credentials. They are tried beside the current ones, which go on being renewed meanwhile. */
  #candidate?: Renewal;
  #session?: Session;
  #isStopped = false;

  constructor(login: Login, { ttlMs, clock, random }: Timing & { ttlMs: number }) {
    super();
    this.#timing = { clock, random };
    this.#lifetime = new Lifetime(ttlMs);
    this.#current = this.#renewalOf(login);
  }

  get login(): Login {
    return this.#current.login;
  }

  /** The one in use, unless it is too old. Only TAP sessions expire. */
  get session(): Session | undefined {
    const session = this.#session;
    if (session?.method !== 'key') return session;
    return this.#lifetime.isFresh(this.#age(session)) ? session : undefined;
  }

  /** Set while no new session can be had. */
  get streak(): Streak | undefined {
    return this.#attemptsOf(this.#current).streak;
  }

  start(): void {
    this.#current.start();
  }

  stop(): void {
    this.#isStopped = true;
    this.#current.stop();
    this.#candidate?.stop();
    this.#wake();
  }

  /**
   * A session for one request. Waits only when there is none. A handshake that failed before this call may be out of
   * date, so it also waits for a new one if that is allowed to begin within `soonMs`.
   */
  async acquire(soonMs = 0): Promise<Session> {
    const askedAt = this.#now();
    if (!this.session && !this.streak) this.start();
    await this.#waitWhile(SESSION_WAIT_MS, () => !this.session && !this.streak);
    await this.#waitWhile(NEW_HANDSHAKE_MS, () => !this.session && this.#current.hurry(askedAt, soonMs));
    // With this, a key that is deleted before the node has fetched the next one costs no request.
    await this.#waitWhile(NEW_CREDENTIALS_MS, () => {
      if (this.session || this.streak?.failure.isTransient) return false;
      return this.#candidate?.hurry(askedAt) || this.refresher?.isAwaited;
    });
    const { session, streak } = this;
    if (session) return session;
    if (streak) throw streak.failure;
    throw new Failure('silent', `still waiting for a session with ${this.login.endpoint.name}`, 'try again');
  }

  /** Renews a session that has used a tenth of its life. If that is slow or fails, the old one stays in use. */
  async freshen(): Promise<void> {
    const old = this.#session;
    if (!old || this.#age(old) <= this.#lifetime.ms / 10 || this.streak) return;
    this.start();
    await this.#waitWhile(LIMITS.handshakeGapMs, () => this.#session === old && !this.streak);
  }

  /** The session is known to be dead. News of one that is already replaced changes nothing. */
  drop(session: Session, cause: 'age' | 'outage' = 'age'): void {
    if (session !== this.#session) return;
    this.#session = undefined;
    const before = this.#lifetime.ms;
    if (cause === 'age' && session.method === 'key') this.#lifetime.sawDeath(this.#age(session));
    if (this.#lifetime.ms < before) this.emit('shortened', this.#lifetime.ms);
    this.start();
  }

  /** Forgets the failed handshakes and starts a new one, because what made them fail is over. */
  retryNow(): void {
    if (!this.#current.streak) return;
    this.#current.streak = undefined;
    this.start();
  }

  /** `login` takes over once it has worked. Until then the present one stays in use. */
  propose(login: Login, ttlMs = this.#lifetime.configuredMs): void {
    if (this.login.lacksKey) {
      // There is nothing to keep.
      this.#current = this.#renewalOf(login);
    } else if (!this.#candidate || !isSameLogin(login, this.#candidate.login)) {
      this.#candidate?.stop();
      this.#candidate = isSameLogin(login, this.login) ? undefined : this.#renewalOf(login);
    }
    const hasNewTtl = ttlMs !== this.#lifetime.configuredMs;
    if (hasNewTtl) this.#lifetime = new Lifetime(ttlMs);
    if (hasNewTtl || this.streak || !this.session) this.start();
    this.#candidate?.start();
    this.#wake();
  }

  describe() {
    const { session } = this;
    const candidate = this.#candidate;
    return {
      sessionAgeMs: session && this.#age(session),
      lifetimeMs: this.#lifetime.ms,
      nextRenewalMs: this.#attemptsOf(this.#current).dueInMs,
      hasCandidate: candidate !== undefined || this.refresher?.isAwaited,
      candidateFailure: candidate && this.#attemptsOf(candidate).streak?.failure,
    };
  }

  /** A login that lacks its key waits for the key command, and not for a handshake. */
  #attemptsOf(renewal: Renewal): Renewal | KeyRefresher {
    return renewal.login.lacksKey && this.refresher ? this.refresher : renewal;
  }

  #renewalOf(login: Login): Renewal {
    const renewal: Renewal = new Renewal(login, {
      ...this.#timing,
      onSession: (auth, hadFailed) => this.#adopt(renewal, auth, hadFailed),
      onFailure: (failure) => this.#failed(renewal, failure),
    });
    return renewal;
  }

  /** Returns how long the next renewal can wait. */
  #adopt(renewal: Renewal, auth: Authorization, hadFailed: boolean): number {
    let why: Events['opened'][1] = this.hasWorked ? 'renewed' : 'first';
    if (hadFailed) why = 'recovered';
    if (renewal === this.#candidate) {
      why = 'rotated';
      this.#current.stop();
      this.#current = renewal;
      this.#candidate = undefined;
    }
    if (this.session) this.#lifetime.sawRenewal(this.#age(this.session));
    this.#session = { ...auth, login: renewal.login, openedAt: this.#now() };
    this.hasWorked = true;
    this.emit('opened', this.#session, why);
    this.#wake();
    return this.#lifetime.renewalDelay(this.#timing.random());
  }

  #failed(renewal: Renewal, failure: Failure): void {
    const isCurrent = renewal === this.#current;
    // A root token or a certificate does not expire, so only a refusal ends its use.
    if (isCurrent && !failure.isTransient && this.#session?.method !== 'key') this.#session = undefined;
    if (KEY_REFUSALS.includes(failure.code)) this.refresher?.refused();
    this.emit('failed', failure, isCurrent ? 'renewal' : 'candidate');
    this.#wake();
  }

  /** Asks `condition` again after each handshake and each proposal. */
  async #waitWhile(mostMs: number, condition: () => boolean | undefined): Promise<void> {
    const giveUpAt = this.#now() + mostMs;
    while (!this.#isStopped && this.#now() < giveUpAt && condition()) {
      await new Promise<void>((resolve) => {
        const wake = () => {
          cancel();
          this.#waiters.delete(wake);
          resolve();
        };
        const cancel = this.#timing.clock.after(giveUpAt - this.#now(), wake);
        this.#waiters.add(wake);
      });
    }
  }

  #wake(): void {
    for (const wake of this.#waiters) wake();
  }

  #now(): number {
    return this.#timing.clock.now();
  }

  #age(session: Session): number {
    return this.#now() - session.openedAt;
  }
}
