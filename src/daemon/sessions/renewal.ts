import type { Authorization, Login } from '../../shared/auth/login.ts';
import type { Failure } from '../../shared/failure.ts';
import { LIMITS, SECOND } from '../../shared/limits.ts';
import { Repeater } from './repeater.ts';
import { earliestRetry, retryTime, type Streak, type Timing } from './schedule.ts';

interface Owner extends Timing {
  /** Returns how long the next handshake can wait. */
  onSession(auth: Authorization, hadFailed: boolean): number;
  onFailure(failure: Failure): void;
}

/** The handshakes of one login. A login that lacks its key makes none: it is replaced once there is a key. */
export class Renewal extends Repeater<Authorization> {
  protected readonly longestTimerMs = 3 * SECOND;

  constructor(
    readonly login: Login,
    private readonly owner: Owner,
  ) {
    super(owner.clock);
  }

  /** Starts a handshake at once, or as soon as the server's Retry-After allows. */
  start(): void {
    if (this.isRunning || this.login.lacksKey) return;
    this.runBy(this.streak ? earliestRetry(this.streak, 0) : this.clock.now());
  }

  /**
   * For a request that came at `askedAt`, to which an earlier failure may be out of date. Brings the next handshake
   * forward as far as is allowed. Returns whether there is one to wait for: it is running, or begins within `soonMs`.
   */
  hurry(askedAt: number, soonMs = 0): boolean {
    const { streak } = this;
    if (this.login.lacksKey || (streak && streak.lastAttemptAt >= askedAt)) return false;
    const now = this.clock.now();
    const allowedAt = streak ? earliestRetry(streak, LIMITS.handshakeGapMs) : now;
    if (!this.isRunning && allowedAt <= now + soonMs) this.runBy(allowedAt);
    return this.dueInMs <= soonMs;
  }

  protected run(): Promise<Authorization> {
    return this.login.open();
  }

  protected worked(auth: Authorization, hadFailed: boolean): number {
    return this.clock.now() + this.owner.onSession(auth, hadFailed);
  }

  protected failed(streak: Streak): number {
    this.owner.onFailure(streak.failure);
    return retryTime(streak, this.owner.random());
  }
}
