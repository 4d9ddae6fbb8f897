import { expiringCertificates, expiringKey } from '../../shared/auth/key-expiry.ts';
import type { Login } from '../../shared/auth/login.ts';
import type { RequestLine } from '../../shared/contracts/log-lines.ts';
import type { Failure } from '../../shared/failure.ts';
import { HOUR } from '../../shared/limits.ts';
import type { ListenerName } from '../../shared/settings/settings.ts';
import { formatDuration } from '../../shared/units.ts';
import { type Exchange, pathOf } from '../bodies/exchange.ts';
import type { Clock } from '../clock.ts';
import type { Observer } from '../forward/request.ts';
import type { Refusal } from '../gate/listener.ts';
import type { Session } from '../sessions/session-keeper.ts';
import type { Upstream } from '../upstreams/upstream.ts';
import type { Logger } from './log.ts';
import { Metrics } from './metrics.ts';
import { RecentFailures } from './recent-failures.ts';
import { RepeatLog } from './repeats.ts';
import { loggedQuery, MAX_LOGGED_PATH, requestLine } from './request-line.ts';

const EXPIRY_CHECK_MS = 6 * HOUR;

const OPENED = {
  first: 'session opened',
  renewed: 'session renewed',
  recovered: 'session restored',
  rotated: 'new credentials took over',
};

/** Turns what happens into log lines and metrics, and knows what is running. */
export class Recorder implements Observer {
  readonly metrics = new Metrics();
  /** This is an array because a busy Set keeps finished requests alive, in its discarded tables, until a full collection. */
  readonly running: Exchange[] = [];
  readonly repeats: RepeatLog;
  readonly failures: RecentFailures;
  readonly #log: Logger;
  readonly #isInOutage: () => boolean;
  #expiryCheckedAt = new WeakMap<Login, number>();

  constructor(log: Logger, clock: Clock, isInOutage: () => boolean) {
    this.#log = log;
    this.#isInOutage = isInOutage;
    this.failures = new RecentFailures(clock);
    this.repeats = new RepeatLog(log, clock);
  }

  began(exchange: Exchange): void {
    this.running.push(exchange);
    void exchange.closed.then(() => this.#ended(exchange));
  }

  resumed(exchange: Exchange, cause: Failure): void {
    const { id, listener, path, bytesOut } = exchange;
    this.metrics.resumes.inc({ listener });
    this.#log.info(
      { id, path: path.slice(0, MAX_LOGGED_PATH), at: bytesOut, cause: cause.problem },
      'download resumed',
    );
  }

  forbidden({ id, upstream }: Exchange, likelyPermission: string): void {
    this.repeats.warn({ id }, `${upstream} answered 403; the key's groups probably lack ${likelyPermission}`);
  }

  refused(listener: ListenerName, { failure, client, request, account }: Refusal): void {
    const isForbidden = failure.status === 403;
    this.metrics.refusals.inc({ listener, reason: isForbidden ? 'refused' : failure.code });
    const { method, url = '', headers } = request ?? {};
    // An absolute target may hold a password.
    const isPath = url.startsWith('/');
    const path = isPath ? pathOf(url).slice(0, MAX_LOGGED_PATH) : undefined;
    const query = isPath ? loggedQuery({ target: url, path: pathOf(url) }) : undefined;
    const host = headers?.host?.slice(0, MAX_LOGGED_PATH);
    const fields = { listener, client, account, method, path, query, host, error: failure.code };

    const isByPolicy = isForbidden && failure.code !== 'refused';
    if (isByPolicy && method && path)
      this.failures.add({ listener, method, path, query, status: failure.status, reason: failure.message });
    // Which routes and templates are refused to whom is how an operator learns what a client needs.
    const which = isByPolicy ? JSON.stringify([listener, account, method, path, query]) : undefined;
    this.repeats.warn(fields, `refused: ${failure.message}`, which);
  }

  watch(upstream: Upstream): void {
    const { keeper } = upstream;
    const { service } = upstream.login;
    const where = { service, upstream: upstream.name };
    upstream.on('down', (failure) => this.#log.warn(where, `an outage has begun: ${failure.message}`));
    upstream.on('up', (ms) => {
      const fields = { ...where, since: new Date(Date.now() - ms).toISOString(), outageMs: Math.round(ms) };
      this.#log.warn(fields, `the server answers again, after an outage of ${formatDuration(ms)}`);
    });
    upstream.on('refusing', (failure) => this.repeats.warn(where, failure.message));

    let lastMethod: Session['method'] | undefined;
    keeper.on('opened', (session, why) => {
      const { method, login } = session;
      this.metrics.handshakes.inc({ service, outcome: 'ok' });
      const isNewMethod = method !== lastMethod;
      lastMethod = method;
      const fields = { ...where, credential: method, keyId: login.key?.id, via: login.endpoint.connector.egress };
      this.#log[why === 'renewed' && !isNewMethod ? 'debug' : 'info'](fields, OPENED[why]);
      if (isNewMethod && method === 'none')
        this.#log.warn(where, 'authentication is off on this server; forwarding without a session');
      void this.#warnOfExpiry(session, where);
    });
    keeper.on('failed', (failure, what) => {
      this.metrics.handshakes.inc({ service, outcome: failure.code });
      if (what === 'candidate') this.repeats.warn(where, `keeping the old credentials: ${failure.message}`);
    });
    keeper.on('shortened', (ms) => {
      const message = 'sessions end sooner than ANKA_API_KEYS_SESSION_TTL says; renewing more often';
      this.repeats.warn({ ...where, lifetime: formatDuration(ms) }, message);
    });
  }

  /** An operator may have extended a key on the server, so the next renewal after a reload asks again. */
  reloaded(): void {
    this.#expiryCheckedAt = new WeakMap();
  }

  async #warnOfExpiry(session: Session, where: object): Promise<void> {
    const { login, openedAt } = session;
    const checkedAt = this.#expiryCheckedAt.get(login);
    if (checkedAt !== undefined && openedAt - checkedAt < EXPIRY_CHECK_MS) return;
    this.#expiryCheckedAt.set(login, openedAt);
    await login.learnExpiry(session);
    const { key, expiresAt, endpoint } = login;
    const problems = [key && expiringKey(key.id, expiresAt), ...expiringCertificates(endpoint.connector.expiries)];
    for (const problem of problems) if (problem) this.#log.warn(where, problem.message);
  }

  #ended(exchange: Exchange): void {
    this.running.splice(this.running.indexOf(exchange), 1);
    const line = requestLine(exchange);
    const { id, status, durationMs } = line;
    this.metrics.finished(exchange, status, durationMs / 1000);
    this.failures.add(line);

    // An outage has its own two lines, however many requests it costs.
    const { failure } = exchange;
    if (failure && !(failure.isOutage && this.#isInOutage())) this.repeats.warn({ id }, failure.message);
    this.#log[levelOf(line)](line, 'request');
  }
}

function levelOf({ listener, status = 0, outcome }: RequestLine): 'debug' | 'info' | 'warn' {
  if (outcome === 'failed' || status >= 500) return 'warn';
  // An agent polls and reports every few seconds, for ever.
  return listener === 'queue' && status < 400 ? 'debug' : 'info';
}
