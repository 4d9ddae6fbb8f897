import { EventEmitter } from 'node:events';
import type { Authorization, Login } from '../../shared/auth/login.ts';
import { isSameKey } from '../../shared/auth/private-key.ts';
import { Failure, type FailureCode } from '../../shared/failure.ts';
import { LIMITS, MINUTE, SECOND } from '../../shared/limits.ts';
import { Lifetime } from './lifetime.ts';
import { Renewal } from './renewal.ts';
import { isFresh, renewalDelay, type Streak, type Timing } from './schedule.ts';

/** While handshakes fail, a request waits this long for a new one: for the gap between two, and for it to finish. */
const NEW_HANDSHAKE_MS = 2 * SECOND;
/** Each step of a handshake has its own limit, so this is reached only if several are slow. */
const SESSION_WAIT_MS = MINUTE;

/** A request that has no session waits this long for new credentials that are being fetched or tried. */
const NEW_CREDENTIALS_MS = 10 * SECOND;

/** The failures that another key may cure. An outage is not among them. */
const KEY_REFUSALS: FailureCode[] = ['unknown-id', 'wrong-key', 'shake-refused', 'credential-refused'];

export interface Session extends Authorization {
  login: Login;
  openedAt: number;
}

export interface KeeperOptions extends Timing {
  ttlMs: number;
  /** Called when the server refuses a key. If another is being fetched, it returns a promise for the end of that. */
  onRefusal?(): Promise<void> | undefined;
}

export interface KeeperState {
  method?: Authorization['method'];
  sessionAgeMs?: number;
  lifetimeMs: number;
  nextRenewalMs: number;
  /** Set while new credentials have not taken over. */
  candidate?: { failure?: Failure };
}

type WhyOpened = 'first' | 'renewed' | 'recovered' | 'rotated';

interface Events {
  opened: [session: Session, why: WhyOpened];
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
  readonly #options: KeeperOptions;
  #lifetime: Lifetime;
  #current: Renewal;
  /** New credentials. They are tried beside the current ones, which go on being renewed meanwhile. */
  #candidate?: Renewal;
  /** Set while credentials are being fetched, which may then be proposed. */
  #fetching?: Promise<void>;
  #session?: Session;
  #hasWorked = false;

  constructor(login: Login, options: KeeperOptions) {
    super();
    this.#options = options;
    this.#lifetime = new Lifetime(options.ttlMs);
    this.#current = this.#renewalOf(login);
  }

  get login(): Login {
    return this.#current.login;
  }

  /** The one in use, unless it is too old. Only TAP sessions expire. */
  get session(): Session | undefined {
    const session = this.#session;
    if (session?.method !== 'key') return session;
    return isFresh(this.#age(session), this.#lifetime.ms) ? session : undefined;
  }

  /** Set while handshakes fail. */
  get streak(): Streak | undefined {
    return this.#current.streak;
  }

  /** It has had a session at some time. */
  get hasWorked(): boolean {
    return this.#hasWorked;
  }

  start(): void {
    this.#current.advance();
  }

  stop(): void {
    this.#current.stop();
    this.#candidate?.stop();
  }

  /**
   * A session for one request. Waits only when there is none. A handshake that failed before this call may be out of
   * date, so it also waits for a new one if that is allowed to begin within `soonMs`.
   */
  async acquire(soonMs = 0): Promise<Session> {
    const askedAt = this.#options.clock.now();
    if (!this.session && !this.streak) await this.#awaitHandshake(SESSION_WAIT_MS);
    if (!this.session) await this.#awaitHandshakeSince(askedAt, soonMs);
    if (!this.session && !this.streak?.failure.isTransient) await this.#awaitNewCredentials();
    const { session, streak } = this;
    if (session) return session;
    if (streak) throw streak.failure;
    throw new Failure('silent', `still waiting for a session with ${this.login.endpoint.name}`, 'try again');
  }

  /** Renews a session that has used a tenth of its life. If that is slow or fails, the old one stays in use. */
  async freshen(): Promise<void> {
    const isOld = this.#session && this.#age(this.#session) > this.#lifetime.ms / 10;
    if (isOld && !this.streak) await this.#awaitHandshake(LIMITS.handshakeGapMs);
  }

  /** The server took `session` in a request that was sent at `sentAt`. */
  accepted(session: Session, sentAt: number): void {
    this.#lifetime.sawLife(sentAt - session.openedAt);
  }

  /** The session is known to be dead. News of one that is already replaced changes nothing. */
  drop(session: Session, cause: 'age' | 'outage' = 'age'): void {
    if (session !== this.#session) return;
    this.#session = undefined;
    const before = this.#lifetime.ms;
    if (cause === 'age' && session.method === 'key') this.#lifetime.sawDeath(this.#age(session));
    if (this.#lifetime.ms < before) this.emit('shortened', this.#lifetime.ms);
    this.#current.runNow();
  }

  /** Forgets the failed handshakes and starts a new one, because what made them fail is over. */
  retryNow(): void {
    if (!this.streak) return;
    this.#current.streak = undefined;
    this.#current.runNow();
  }

  /** `login` takes over once it has worked. Until then the present one stays in use. */
  propose(login: Login, ttlMs = this.#options.ttlMs): void {
    const hasNewTtl = ttlMs !== this.#lifetime.configuredMs;
    if (hasNewTtl) this.#lifetime = new Lifetime(ttlMs);
    this.#candidate?.stop();
    this.#candidate = undefined;
    if (this.login.lacksKey) {
      // There is nothing to keep.
      this.#current.stop();
      this.#current = this.#renewalOf(login);
      this.#current.advance();
    } else if (hasNewTtl || !isSameLogin(login, this.login)) {
      this.#candidate = this.#renewalOf(login);
      this.#candidate.advance();
    } else if (this.streak) {
      this.#current.runNow();
    }
  }

  /** Until `fetching` resolves, credentials may be proposed at any moment. */
  expectCredentials(fetching: Promise<void>): void {
    this.#fetching = fetching;
    void fetching.then(() => {
      if (this.#fetching === fetching) this.#fetching = undefined;
    });
  }

  describe(): KeeperState {
    const { session } = this;
    return {
      method: session?.method,
      sessionAgeMs: session && this.#age(session),
      lifetimeMs: this.#lifetime.ms,
      nextRenewalMs: this.#current.dueInMs,
      candidate: (this.#candidate ?? this.#fetching) && { failure: this.#candidate?.streak?.failure },
    };
  }

  async #awaitHandshake(mostMs: number): Promise<void> {
    if (this.#current.hurry(0)) await this.#current.ended(mostMs);
  }

  /** Waits for a session, or for the failure of a handshake that began at `askedAt` or later. */
  async #awaitHandshakeSince(askedAt: number, soonMs: number): Promise<void> {
    const { clock } = this.#options;
    const giveUpAt = clock.now() + NEW_HANDSHAKE_MS;
    const hasResult = () => this.session !== undefined || (this.streak && this.streak.lastAttemptAt >= askedAt);
    while (!hasResult() && clock.now() < giveUpAt) {
      const isComing = this.#current.hurry(soonMs);
      if (!isComing) return;
      await this.#current.ended(giveUpAt - clock.now());
    }
  }

  /** With this, a key that is deleted before the node has fetched the next one costs no request. */
  async #awaitNewCredentials(): Promise<void> {
    const { clock } = this.#options;
    const giveUpAt = clock.now() + NEW_CREDENTIALS_MS;
    const fetching = this.#fetching;
    if (fetching) {
      await new Promise<void>((resolve) => {
        const cancel = clock.after(NEW_CREDENTIALS_MS, resolve);
        void fetching.then(cancel).then(resolve);
      });
    }
    const candidate = this.#candidate;
    if (!this.session && candidate?.hurry(0)) await candidate.ended(giveUpAt - clock.now());
  }

  #age(session: Session): number {
    return this.#options.clock.now() - session.openedAt;
  }

  #renewalOf(login: Login): Renewal {
    const renewal: Renewal = new Renewal(login, this.#options, {
      worked: (auth, hadFailed) => this.#adopt(renewal, auth, hadFailed),
      failed: (failure) => this.#failed(renewal, failure),
    });
    return renewal;
  }

  #failed(renewal: Renewal, failure: Failure): void {
    const isCurrent = renewal === this.#current;
    // A root token or a certificate does not expire, so only a refusal ends its use.
    if (isCurrent && !failure.isTransient && this.#session?.method !== 'key') this.#session = undefined;
    const fetching = KEY_REFUSALS.includes(failure.code) && this.#options.onRefusal?.();
    if (fetching) this.expectCredentials(fetching);
    this.emit('failed', failure, isCurrent ? 'renewal' : 'candidate');
  }

  /** Returns how long the next renewal can wait. */
  #adopt(renewal: Renewal, auth: Authorization, hadFailed: boolean): number {
    const { clock, random } = this.#options;
    const retired = this.#session;
    const session = { ...auth, login: renewal.login, openedAt: clock.now() };
    const why = this.#whyOpened(renewal, hadFailed);
    this.#session = session;
    this.#hasWorked = true;
    if (renewal === this.#candidate) {
      this.#current.stop();
      this.#current = renewal;
      this.#candidate = undefined;
    }
    this.emit('opened', session, why);

    if (retired?.method === 'key')
      void this.#lifetime.review({ age: () => this.#age(retired), isAccepted: () => retired.login.accepts(retired) });
    return renewalDelay(this.#lifetime.ms, random());
  }

  #whyOpened(renewal: Renewal, hadFailed: boolean): WhyOpened {
    if (renewal === this.#candidate && !isSameLogin(renewal.login, this.login)) return 'rotated';
    if (hadFailed) return 'recovered';
    return this.#hasWorked ? 'renewed' : 'first';
  }
}
