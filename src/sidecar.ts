import { type Clock, createClock } from './clock.ts';
import { NAMES } from './config/definitions.ts';
import type { ListenerName, Settings } from './config/settings.ts';
import { Failure, messageOf } from './failure.ts';
import { Accounts, checkGrants } from './gate/accounts.ts';
import { type Admission, createAdmission } from './gate/admission.ts';
import { Drain, SHUTTING_DOWN } from './gate/drain.ts';
import { createGate } from './gate/gate.ts';
import type { Incoming, ListenerOptions } from './gate/listener.ts';
import { withOneSlash } from './gate/policy.ts';
import { Ports } from './gate/ports.ts';
import { type Health, upstreamHealth, whyNotReady } from './ops/health.ts';
import type { Logger } from './ops/log.ts';
import { Recorder } from './ops/recorder.ts';
import { serveOps } from './ops/routes.ts';
import { transferHealth } from './ops/transfer-health.ts';
import { Router } from './routing/router.ts';
import { Upstreams } from './routing/upstreams.ts';
import type { ForwardingListener } from './transfer/exchange.ts';
import { toSeconds } from './units.ts';
import { VERSION } from './version.ts';

export interface Dependencies {
  log: Logger;
  droppedLogLines?: () => number;
  /** Throws if the file cannot be used. */
  moveLog?: (file: string | undefined) => void;
  clock?: Clock;
  random?: () => number;
}

/** The whole proxy: builds its parts from the settings, and starts, reloads and stops them. */
export class Sidecar {
  readonly router: Router;
  readonly #with: Required<Dependencies>;
  readonly #recorder: Recorder;
  readonly #ports: Ports;
  readonly #upstreams: Upstreams;
  readonly #accounts: Accounts;
  readonly #startedAt = performance.now();
  #settings: Settings;
  #admit: Admission;
  #gates: Partial<Record<ForwardingListener, ListenerOptions['handle']>> = {};
  /** Requests can arrive at the first port while the last is being opened. */
  #opening?: Promise<unknown>;
  #drain?: Drain;
  #loadedAt = performance.now();
  #reloads = 0;
  #reloadError: string | null = null;

  constructor(settings: Settings, dependencies: Dependencies) {
    const defaults = { clock: createClock(), random: Math.random };
    this.#with = { ...defaults, droppedLogLines: () => 0, moveLog: () => {}, ...dependencies };
    const { log, clock } = this.#with;
    this.#settings = settings;
    this.#admit = createAdmission(settings);
    this.#recorder = new Recorder(log, clock);
    this.router = new Router(clock, this.#recorder);
    this.#accounts = new Accounts();
    this.#upstreams = new Upstreams({ ...this.#with, onNew: (upstream) => this.#recorder.watch(upstream) });
    this.#ports = new Ports((name) => ({
      handle: (incoming) => this.#admit(incoming.request, incoming.client.socket) ?? this.#handle(name, incoming),
      onRefusal: (failure, socket, incoming) => this.#recorder.refused(name, failure, socket, incoming),
    }));
  }

  get urls(): Health['listeners'] {
    return this.#ports.urls;
  }

  /** Resolves once the ports are open. Sessions follow in the background. */
  async start(): Promise<void> {
    await this.#apply(this.#settings).catch(async (error: unknown) => {
      await this.stop();
      throw error;
    });
    this.#with.log.info({ version: VERSION, pid: process.pid, ...this.urls }, 'listening');
    await this.#warn();
  }

  /** Never throws: with bad settings everything stays as it is, and health says why. */
  async reload(load: () => Promise<Settings>): Promise<void> {
    const { log, moveLog } = this.#with;
    try {
      const next = await load();
      const changed = NAMES.filter((name) => next.values[name] !== this.#settings.values[name]);
      moveLog(next.logFile);
      await this.#apply(next).catch((error: unknown) => {
        moveLog(this.#settings.logFile);
        throw error;
      });
      this.#reloadError = null;
      // Before and after, so that the line is written if either level shows it.
      const say = () => log.info({ changed }, 'settings reloaded');
      const isSaid = log.isLevelEnabled('info');
      if (isSaid) say();
      log.level = next.logLevel;
      if (!isSaid) say();
      await this.#warn();
    } catch (error) {
      this.#reloadError = messageOf(error).replaceAll('\n', ' | ');
      log.error(`reload failed, so nothing has changed: ${this.#reloadError}`);
    }
    this.#reloads++;
  }

  /** Resolves at the moment at which `stop` costs the least. */
  drain(): Promise<void> {
    const { running } = this.#recorder;
    this.#with.log.info({ activeTransfers: running.length }, 'draining');
    this.#drain = new Drain(running, this.router.activity, this.#settings.drainMs, this.#with.clock);
    return this.#drain.finished();
  }

  async stop(): Promise<void> {
    await this.#drain?.end();
    const running = [...this.#recorder.running];
    // A 503 would invite the client to repeat what an upstream may have acted on.
    for (const exchange of running)
      exchange.fail(
        new Failure(exchange.upstream ? 'stopped' : 'draining', 'the proxy stopped before the transfer had finished'),
      );
    this.#ports.close();
    this.#upstreams.stop();
    await Promise.all(running.map(({ closed }) => closed));
    this.#recorder.repeats.flush();
  }

  health(): Health {
    const { running } = this.#recorder;
    const upstreams = this.#upstreams.all.map(upstreamHealth);
    const reason = this.#drain ? `draining: ${SHUTTING_DOWN.problem}` : whyNotReady(upstreams);
    return {
      version: VERSION,
      pid: process.pid,
      uptimeSeconds: toSeconds(performance.now() - this.#startedAt),
      ready: !reason,
      reason,
      settingsAgeSeconds: toSeconds(performance.now() - this.#loadedAt),
      reloads: this.#reloads,
      reloadError: this.#reloadError,
      pendingRestart: this.#ports.pendingRestart,
      listeners: this.urls,
      upstreams,
      underWay: this.router.activity.isUnderWay,
      activeTransfers: running.length,
      transfers: transferHealth(running),
      recentFailures: this.#recorder.failures.list(),
    };
  }

  async metrics(): Promise<{ type: string; text: string }> {
    const { metrics, running } = this.#recorder;
    const text = await metrics.render(this.health(), running, this.#with.droppedLogLines());
    return { type: metrics.contentType, text };
  }

  async #apply(settings: Settings): Promise<void> {
    const applied = this.#ports.apply(settings).then(() => {
      this.#upstreams.apply(settings, Promise.all(this.#recorder.running.map(({ closed }) => closed)));
      this.#settings = settings;
      this.#loadedAt = performance.now();
      this.#admit = createAdmission(settings);
      this.#gates = {
        registry: settings.listen.registry && this.#gateOf('registry'),
        queue: settings.listen.queue && this.#gateOf('queue'),
      };
    });
    const opened = () => {
      this.#opening = undefined;
    };
    this.#opening = applied.then(opened, opened);
    await applied;
  }

  #gateOf(listener: ForwardingListener): ListenerOptions['handle'] {
    const upstreams = this.#upstreams.listOf(listener === 'queue' ? 'controller' : 'registry');
    const forward = this.router.forwarderFor(listener, upstreams, this.#settings);
    return createGate(listener, this.#settings, this.#accounts, forward);
  }

  #handle(listener: ListenerName, incoming: Incoming): ReturnType<ListenerOptions['handle']> {
    if (this.#opening) return this.#opening.then(() => this.#handle(listener, incoming));
    if (listener === 'ops') return serveOps(this, incoming);
    const pass = () => (this.#gates[listener] ?? (() => SHUTTING_DOWN))(incoming);
    const { method = '', url = '' } = incoming.request;
    if (!this.#drain) return pass();
    return this.#drain.admit({ listener, method, path: withOneSlash(url) }).then((refusal) => refusal ?? pass());
  }

  async #warn(): Promise<void> {
    const { log } = this.#with;
    const { pendingRestart } = this.#ports;
    for (const warning of [...this.#settings.warnings, ...(await checkGrants(this.#settings))]) log.warn(warning);
    if (pendingRestart.length > 0) log.warn(`these changes need a restart: ${pendingRestart.join(', ')}`);
  }
}
