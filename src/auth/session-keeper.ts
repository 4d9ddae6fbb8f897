import { EventEmitter } from 'node:events';
import type { Clock } from '../clock.ts';
import { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import { Lifetime } from './lifetime.ts';
import type { Login, Pass } from './login.ts';
import { Renewal } from './renewal.ts';
import { isFresh, renewalDelay, type Streak } from './schedule.ts';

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
  failed: [failure: Failure, what: 'renewal' | 'candidate'];
  shortened: [lifetimeMs: number];
}

/** Supplies the sessions of one server. Whether that server is up is not its concern. */
export class SessionKeeper extends EventEmitter<Events> {
  readonly #options: KeeperOptions;
  #lifetime: Lifetime;
  #current: Renewal;
  /** Tried beside the current one, never in its turn. */
  #candidate?: Renewal;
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
    return session?.method !== 'key' || isFresh(this.#age(session), this.#lifetime.ms) ? session : undefined;
  }

  /** Set while handshakes fail. */
  get streak(): Streak | undefined {
    return this.#current.streak;
  }

  start(): void {
    this.#current.advance();
  }

  stop(): void {
    this.#current.stop();
    this.#candidate?.stop();
  }

  /** A session for one request. Waits only when there is none. */
  async acquire(): Promise<Session> {
    if (!this.session) await this.#current.hurry(this.streak ? LIMITS.handshakeGapMs : LIMITS.sessionWaitMs);
    const { session } = this;
    if (session) return session;
    throw (
      this.streak?.failure ??
      new Failure('silent', `still waiting for a session with ${this.login.endpoint.name}`, 'try again')
    );
  }

  /** Renews early if the session is past its youth, without making the caller depend on that. */
  async freshen(): Promise<void> {
    const isOld = this.#session && this.#age(this.#session) > this.#lifetime.ms / 10;
    if (isOld && !this.streak) await this.#current.hurry(LIMITS.handshakeGapMs);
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

  /** What made handshakes fail is over. */
  retryNow(): void {
    if (!this.streak) return;
    this.#current.streak = undefined;
    this.#current.runNow();
  }

  /** `login` takes over once it has worked. Until then the present one stays in use. */
  propose(login: Login, ttlMs = this.#options.ttlMs): void {
    if (ttlMs !== this.#lifetime.configuredMs) this.#lifetime = new Lifetime(ttlMs);
    this.#candidate?.stop();
    // A key command may give another key each time.
    const isSame = this.#isSameAs(login) && !(login.credential.kind === 'key' && login.credential.isFromCommand);
    this.#candidate = isSame ? undefined : this.#renewalOf(login);
    if (isSame && this.streak) this.#current.runNow();
    this.#candidate?.advance();
  }

  describe(): KeeperState {
    const { session } = this;
    return {
      method: session?.method,
      sessionAgeMs: session && this.#age(session),
      lifetimeMs: this.#lifetime.ms,
      nextRenewalMs: this.#current.dueInMs,
      failure: this.streak?.failure,
      candidate: this.#candidate && { failure: this.#candidate.streak?.failure },
    };
  }

  #isSameAs({ digest }: Login): boolean {
    return digest !== undefined && digest === this.login.digest;
  }

  #age(session: Session): number {
    return this.#options.clock.now() - session.openedAt;
  }

  #renewalOf(login: Login): Renewal {
    const renewal: Renewal = new Renewal(login, this.#options, {
      worked: (pass, hadFailed) => this.#adopt(renewal, pass, hadFailed),
      failed: (failure) => {
        const isCurrent = renewal === this.#current;
        // A pass that does not expire is dead only by the server's word.
        if (isCurrent && !failure.mayPass && this.#session?.method !== 'key') this.#session = undefined;
        this.emit('failed', failure, isCurrent ? 'renewal' : 'candidate');
      },
    });
    return renewal;
  }

  /** Returns how long the next renewal can wait. */
  #adopt(renewal: Renewal, pass: Pass, hadFailed: boolean): number {
    const { clock, random } = this.#options;
    const [retired, isRotation] = [this.#session, renewal === this.#candidate];
    const session = { ...pass, login: renewal.login, openedAt: clock.now() };
    const isNews = isRotation && !this.#isSameAs(renewal.login);
    const routine = this.#hasWorked ? 'renewed' : 'first';
    this.#session = session;
    this.#hasWorked = true;
    if (isRotation) {
      this.#current.stop();
      this.#current = renewal;
      this.#candidate = undefined;
    }
    this.emit('opened', session, isNews ? 'rotated' : hadFailed ? 'recovered' : routine);

    if (retired?.method === 'key')
      void this.#lifetime.review({ age: () => this.#age(retired), isAccepted: () => retired.login.accepts(retired) });
    return renewalDelay(this.#lifetime.ms, random());
  }
}
