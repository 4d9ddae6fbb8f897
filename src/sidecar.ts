import { Login, type Service } from './auth/login.ts';
import { SessionKeeper } from './auth/session-keeper.ts';
import { type Clock, createClock } from './clock.ts';
import { changesNeedingRestart } from './config/definitions.ts';
import { LISTEN_SETTING, type ListenerName, listenersOf, type Settings } from './config/settings.ts';
import { SettingsError } from './config/sources.ts';
import type { Address } from './config/values.ts';
import { codeOf, Failure, messageOf } from './failure.ts';
import { LIMITS, type Limits } from './limits.ts';
import { hostAndPort, localUrl } from './net/addresses.ts';
import { Endpoint } from './net/endpoint.ts';
import { type Health, toSeconds, transferHealth, upstreamHealth, whyNotReady } from './ops/health.ts';
import type { Logger } from './ops/log.ts';
import { Recorder } from './ops/recorder.ts';
import { serveOps } from './ops/routes.ts';
import { createAdmission } from './proxy/admission.ts';
import { forward, type Route } from './proxy/forwarder.ts';
import { Listener, type ListenerOptions } from './proxy/listener.ts';
import { queuePolicy, registryPolicy } from './proxy/policy.ts';
import { ReplayMemory } from './proxy/upload.ts';
import { Upstreams } from './proxy/upstreams.ts';
import { VERSION } from './version.ts';

export interface Dependencies {
  log: Logger;
  droppedLogLines?: () => number;
  clock?: Clock;
  random?: () => number;
  limits?: Limits;
}

const BIND_PROBLEMS: Record<string, string> = {
  EADDRINUSE:
    'is already in use; stop what listens there (perhaps this proxy: see `anka-auth-proxy status`), or choose another port',
  EACCES: 'needs root; choose a port above 1023',
  EADDRNOTAVAIL: 'is not an address of this machine; choose one that is',
};

/** The whole proxy: builds its parts from the settings, and starts, reloads and stops them. */
export class Sidecar {
  /** Filled in by `start`, with the ports that were bound. */
  readonly urls: Health['listeners'] = {};
  readonly #settings: Settings;
  readonly #with: Required<Dependencies>;
  readonly #recorder: Recorder;
  readonly #memory: ReplayMemory;
  readonly #keepers: SessionKeeper[];
  readonly #listeners: Listener[] = [];
  readonly #startedAt = performance.now();
  #draining?: Failure;
  #reloadError: string | null = null;

  constructor(settings: Settings, dependencies: Dependencies) {
    this.#settings = settings;
    this.#with = {
      clock: createClock(),
      random: Math.random,
      limits: LIMITS,
      droppedLogLines: () => 0,
      ...dependencies,
    };
    const { log, clock, random, limits } = this.#with;
    this.#recorder = new Recorder(log, clock);
    this.#memory = new ReplayMemory(limits);
    this.#keepers = settings.services.flatMap(({ service, urls, credential }) =>
      urls.map((url) => {
        const login = new Login(service, new Endpoint(url, settings.tls, limits), credential);
        return new SessionKeeper(login, { ttlMs: settings.sessionTtlMs, clock, random });
      }),
    );
  }

  /** Resolves once the ports are open. Sessions follow in the background. */
  async start(): Promise<void> {
    const { log } = this.#with;
    for (const warning of this.#settings.warnings) log.warn(warning);
    const problems: string[] = [];
    for (const [name, address] of listenersOf(this.#settings)) {
      await this.#listen(name, address).catch((error: unknown) => {
        const problem = BIND_PROBLEMS[codeOf(error)] ?? `cannot be listened on (${messageOf(error)})`;
        problems.push(`${LISTEN_SETTING[name]}: ${hostAndPort(address)} ${problem}`);
      });
    }
    if (problems.length > 0) {
      await this.stop();
      throw new SettingsError(problems);
    }
    log.info({ version: VERSION, pid: process.pid, ...this.urls }, 'listening');
    for (const keeper of this.#keepers) {
      this.#recorder.watch(keeper);
      keeper.start();
    }
  }

  /** Never throws: with bad settings everything stays as it is, and health says why. */
  async reload(load: () => Promise<Settings>): Promise<void> {
    const { log, limits } = this.#with;
    let next: Settings;
    try {
      next = await load();
    } catch (error) {
      this.#reloadError = messageOf(error).replaceAll('\n', ' | ');
      log.error(`reload failed, so nothing has changed: ${this.#reloadError}`);
      return;
    }
    this.#reloadError = null;
    log.level = next.logLevel;
    log.info('settings reloaded');
    for (const warning of next.warnings) log.warn(warning);
    const waiting = changesNeedingRestart(this.#settings.values, next.values);
    if (waiting.length > 0) log.warn(`these changes need a restart: ${waiting.join(', ')}`);

    for (const keeper of this.#keepers) {
      const { service, endpoint } = keeper.login;
      // A credential that was written for other servers must not be shown to this one.
      const updated = next.services.find(
        (each) => each.service === service && each.urls.some(({ href }) => href === endpoint.url.href),
      );
      if (updated) keeper.propose(new Login(service, new Endpoint(endpoint.url, next.tls, limits), updated.credential));
    }
  }

  /** Refuses new work, and gives what is running the drain timeout to finish. Sessions stay alive meanwhile. */
  async drain(): Promise<void> {
    const { running } = this.#recorder;
    this.#draining = new Failure('draining', 'the proxy is shutting down', 'try again shortly');
    this.#with.log.info({ activeTransfers: running.length }, 'draining');
    await new Promise<void>((resolve) => {
      const cancel = this.#with.clock.after(this.#settings.drainMs, resolve);
      void Promise.all(running.map(({ closed }) => closed))
        .then(cancel)
        .then(resolve);
    });
  }

  async stop(): Promise<void> {
    const running = [...this.#recorder.running];
    for (const exchange of running)
      exchange.fail(new Failure('draining', 'the proxy stopped before the transfer had finished'));
    for (const listener of this.#listeners) listener.close();
    for (const keeper of this.#keepers) {
      keeper.removeAllListeners().stop();
      keeper.login.endpoint.pool.destroy();
    }
    await Promise.all(running.map(({ closed }) => closed));
    this.#recorder.repeats.flush();
  }

  health(): Health {
    const { running } = this.#recorder;
    const upstreams = this.#keepers.map(upstreamHealth);
    const reason = this.#draining ? `draining: ${this.#draining.problem}` : whyNotReady(upstreams);
    return {
      version: VERSION,
      pid: process.pid,
      uptimeSeconds: toSeconds(performance.now() - this.#startedAt),
      ready: !reason,
      reason,
      reloadError: this.#reloadError,
      listeners: this.urls,
      upstreams,
      activeTransfers: running.length,
      transfers: transferHealth(running),
    };
  }

  async metrics(): Promise<{ type: string; text: string }> {
    const { metrics, running } = this.#recorder;
    return {
      type: metrics.contentType,
      text: await metrics.render(this.health(), running, this.#with.droppedLogLines()),
    };
  }

  async #listen(name: ListenerName, address: Address): Promise<void> {
    const listener = new Listener({
      limits: this.#with.limits,
      admit: createAdmission(this.#settings),
      handle: this.#handlerFor(name),
      onRefusal: (failure, socket, request) => this.#recorder.refused(name, failure, socket, request),
    });
    this.#listeners.push(listener);
    this.urls[name] = localUrl(await listener.listen(address));
  }

  #handlerFor(listener: ListenerName): ListenerOptions['handle'] {
    if (listener === 'ops') return (request, response) => serveOps(this, request, response);
    const { registryAccess, queueExtras, idleMs, stallMs } = this.#settings;
    const { clock, limits } = this.#with;
    const service: Service = listener === 'queue' ? 'controller' : 'registry';
    const route: Route = {
      listener,
      policy: listener === 'queue' ? queuePolicy(queueExtras) : registryPolicy(registryAccess),
      upstreams: new Upstreams(
        this.#keepers.filter(({ login }) => login.service === service),
        clock,
      ),
      observer: this.#recorder,
      memory: this.#memory,
      clock,
      limits,
      idleMs,
      stallMs,
    };
    return (request, response) => this.#draining ?? forward(route, request, response);
  }
}
