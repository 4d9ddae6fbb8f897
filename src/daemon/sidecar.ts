import { findUnknownNames } from '../shared/access/check.ts';
import { type Health, whyNotReady } from '../shared/contracts/health.ts';
import { Failure, messageOf } from '../shared/failure.ts';
import type { InForce } from '../shared/installation/in-force.ts';
import { hideSecrets } from '../shared/secrets.ts';
import { NAMES } from '../shared/settings/definitions.ts';
import type { Settings } from '../shared/settings/settings.ts';
import { toSeconds } from '../shared/units.ts';
import { VERSION } from '../shared/version.ts';
import type { ForwardingListener } from './bodies/exchange.ts';
import { type Clock, createClock } from './clock.ts';
import { Drain, SHUTTING_DOWN } from './gate/drain.ts';
import { type Forwarder, Gate } from './gate/gate.ts';
import { transferHealth, upstreamHealth } from './observe/health.ts';
import type { Logger } from './observe/log.ts';
import { Recorder } from './observe/recorder.ts';
import { serveOps } from './observe/routes.ts';
import type { OwnInstallation } from './own-installation.ts';
import type { ReloadOf } from './reload.ts';
import { Router } from './router.ts';
import type { Upstream } from './upstreams/upstream.ts';
import { Upstreams } from './upstreams/upstreams.ts';

export interface Dependencies {
  log: Logger;
  droppedLogLines?: () => number;
  /** Throws if the file cannot be used. */
  moveLog?: (file: string | undefined) => void;
  clock?: Clock;
  random?: () => number;
  /** Set if the program is an installed one. */
  installation?: OwnInstallation;
}

/** The whole proxy: builds its parts from the settings, and starts, reloads and stops them. */
export class Sidecar {
  readonly router: Router;
  readonly #dependencies: Dependencies & { clock: Clock };
  readonly #recorder: Recorder;
  readonly #gate: Gate;
  readonly #upstreams: Upstreams;
  readonly #startedAt = performance.now();
  #settings: Settings;
  #inForce: InForce | null = null;
  #loadedAt = performance.now();
  #reloads = 0;
  #reloadErrors: Partial<Record<ReloadOf, string>> = {};

  constructor(settings: Settings, dependencies: Dependencies) {
    const { log, clock = createClock(), random = Math.random } = dependencies;
    this.#dependencies = { ...dependencies, clock };
    this.#settings = settings;
    this.#recorder = new Recorder(log, clock, () => this.#upstreams.all.some(({ health }) => health === 'down'));
    this.router = new Router(clock, this.#recorder);
    this.#upstreams = new Upstreams({
      clock,
      random,
      onNew: (upstream) => this.#recorder.watch(upstream),
      onKeyCommandFailure: (failure) => this.#recorder.repeats.warn({}, failure.message),
    });
    this.#gate = new Gate({
      serveOps: (incoming) => serveOps(this, incoming),
      onRefusal: (listener, refusal) => this.#recorder.refused(listener, refusal),
      onAbandoned: (exchange) => this.#recorder.began(exchange),
    });
  }

  get settings(): Settings {
    return this.#settings;
  }

  get urls(): Health['listeners'] {
    return this.#gate.ports.urls;
  }

  /** Resolves once the ports are open. Sessions follow in the background. */
  async start(): Promise<void> {
    await this.#apply(this.#settings).catch(async (error: unknown) => {
      await this.stop();
      throw error;
    });
    this.#dependencies.log.info({ version: VERSION, pid: process.pid, ...this.urls }, 'listening');
    await this.#warn();
  }

  /** Never throws: with bad settings everything stays as it is, and health says why. */
  async reload(load: () => Promise<Settings>, what: ReloadOf = 'settings'): Promise<void> {
    const { log, moveLog } = this.#dependencies;
    try {
      const next = await load();
      const changed = NAMES.filter((name) => next.values[name] !== this.#settings.values[name]);
      moveLog?.(next.logFile);
      await this.#apply(next).catch((error: unknown) => {
        moveLog?.(this.#settings.logFile);
        throw error;
      });
      this.#recorder.reloaded();
      // A good key does not mend a settings file that has failed to load.
      this.#reloadErrors = what === 'settings' ? {} : { settings: this.#reloadErrors.settings };
      // The line is written under whichever of the two levels shows it.
      const isShownByOldLevel = log.isLevelEnabled('info');
      if (isShownByOldLevel) log.info({ changed }, 'settings reloaded');
      log.level = next.logLevel;
      if (!isShownByOldLevel) log.info({ changed }, 'settings reloaded');
      await this.#warn();
    } catch (error) {
      this.#reloadErrors[what] = hideSecrets(messageOf(error)).replaceAll('\n', ' | ');
      log.error(`reload failed, so nothing has changed: ${this.#reloadErrors[what]}`);
    }
    this.#reloads++;
  }

  /** Resolves at the moment at which `stop` costs the least. */
  drain(): Promise<void> {
    const { running } = this.#recorder;
    this.#dependencies.log.info({ activeTransfers: running.length }, 'draining');
    this.#gate.drain = new Drain(running, this.router.activity, this.#settings.drainMs, this.#dependencies.clock);
    return this.#gate.drain.finished();
  }

  async stop(): Promise<void> {
    await this.#gate.drain?.end();
    const running = [...this.#recorder.running];
    // A 503 would invite the client to repeat what an upstream may have acted on.
    for (const exchange of running)
      exchange.fail(
        new Failure(exchange.upstream ? 'stopped' : 'draining', 'the proxy stopped before the transfer had finished'),
      );
    this.#gate.ports.close();
    this.#upstreams.stop();
    await Promise.all(running.map(({ closed }) => closed));
    this.#recorder.repeats.flush();
  }

  health(): Health {
    const { running } = this.#recorder;
    const upstreams = this.#upstreams.all.map(upstreamHealth);
    const reason = this.#gate.drain ? `draining: ${SHUTTING_DOWN.problem}` : whyNotReady(upstreams);
    return {
      version: VERSION,
      pid: process.pid,
      uptimeSeconds: toSeconds(performance.now() - this.#startedAt),
      ready: !reason,
      reason,
      draining: this.#gate.drain !== undefined,
      settingsAgeSeconds: toSeconds(performance.now() - this.#loadedAt),
      inForce: this.#inForce,
      reloads: this.#reloads,
      reloadError: this.#reloadErrors.settings ?? this.#reloadErrors.credentials ?? null,
      pendingRestart: this.#gate.ports.pendingRestart,
      listeners: this.urls,
      upstreams,
      underWay: this.router.activity.isUnderWay,
      activeTransfers: running.length,
      transfers: transferHealth(running),
      recentFailures: this.#recorder.failures.list(),
    };
  }

  /** Resolves once each upstream has been checked, and has had a try at a handshake if it needed one. */
  async checkUpstreams(): Promise<void> {
    const check = async (upstream: Upstream) => {
      await upstream.check();
      await upstream.session(false);
    };
    await Promise.allSettled(this.#upstreams.all.map(check));
  }

  async metrics(): Promise<{ type: string; text: string }> {
    const { metrics, running } = this.#recorder;
    const text = await metrics.render(this.health(), running, this.#dependencies.droppedLogLines?.() ?? 0);
    return { type: metrics.contentType, text };
  }

  /** Changes nothing if a port cannot be opened. */
  async #apply(settings: Settings): Promise<void> {
    const inForce = this.#dependencies.installation?.inForceWith(settings) ?? null;
    await this.#gate.apply(settings, () => {
      this.#upstreams.apply(settings, Promise.all(this.#recorder.running.map(({ closed }) => closed)));
      this.#settings = settings;
      this.#inForce = inForce;
      this.#loadedAt = performance.now();
      return (listener) => this.#forwarderFor(listener);
    });
  }

  #forwarderFor(listener: ForwardingListener): Forwarder {
    const upstreams = this.#upstreams.listOf(listener === 'queue' ? 'controller' : 'registry');
    return this.router.forwarderFor(listener, upstreams, this.#settings);
  }

  async #warn(): Promise<void> {
    const { log } = this.#dependencies;
    const { pendingRestart } = this.#gate.ports;
    const problems = [...this.#settings.cautions, ...(await findUnknownNames(this.#settings))];
    for (const { message } of problems) log.warn(message);
    if (pendingRestart.length > 0) log.warn(`these changes need a restart: ${pendingRestart.join(', ')}`);
  }
}
