import { findGrantProblems } from '../shared/access/grants.ts';
import { type Health, servesWithLoginInForce, subjectOf, whyNotReady } from '../shared/contracts/health.ts';
import { Failure, messageOf } from '../shared/failure.ts';
import type { InForce } from '../shared/installation/in-force.ts';
import { hideSecrets } from '../shared/secrets.ts';
import { NAMES } from '../shared/settings/definitions.ts';
import type { ListenerName, Settings } from '../shared/settings/settings.ts';
import { toSeconds } from '../shared/units.ts';
import { VERSION } from '../shared/version.ts';
import type { ForwardingListener } from './bodies/exchange.ts';
import { type Clock, createClock } from './clock.ts';
import { Router } from './forward/router.ts';
import { Accounts } from './gate/accounts.ts';
import { type Admission, createAdmission } from './gate/admission.ts';
import { Drain, SHUTTING_DOWN } from './gate/drain.ts';
import { createGate } from './gate/gate.ts';
import type { Incoming, ListenerOptions } from './gate/listener.ts';
import { withOneSlash } from './gate/policy.ts';
import { Ports } from './gate/ports.ts';
import { transferHealth, upstreamHealth } from './observe/health.ts';
import type { Logger } from './observe/log.ts';
import { Recorder } from './observe/recorder.ts';
import { serveOps } from './observe/routes.ts';
import type { OwnInstallation } from './own-installation.ts';
import type { ReloadOf } from './reload.ts';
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
  readonly #dependencies: Dependencies & Required<Omit<Dependencies, 'installation'>>;
  readonly #recorder: Recorder;
  readonly #ports: Ports;
  readonly #upstreams: Upstreams;
  readonly #accounts: Accounts;
  readonly #startedAt = performance.now();
  readonly #loggedIn = new WeakSet<Upstream>();
  #settings: Settings;
  #inForce: InForce | null = null;
  #admit: Admission;
  #gates: Partial<Record<ForwardingListener, ListenerOptions['handle']>> = {};
  /** Set while settings are being applied. Requests can arrive at the first port before the last is open. */
  #opening?: Promise<unknown>;
  #drain?: Drain;
  #loadedAt = performance.now();
  #reloads = 0;
  #reloadErrors: Partial<Record<ReloadOf, string>> = {};

  constructor(settings: Settings, dependencies: Dependencies) {
    const defaults = { clock: createClock(), random: Math.random };
    this.#dependencies = { ...defaults, droppedLogLines: () => 0, moveLog: () => {}, ...dependencies };
    const { log, clock } = this.#dependencies;
    this.#settings = settings;
    this.#admit = createAdmission(settings);
    this.#recorder = new Recorder(log, clock);
    this.router = new Router(clock, this.#recorder);
    this.#accounts = new Accounts();
    this.#upstreams = new Upstreams({ ...this.#dependencies, onNew: (upstream) => this.#watch(upstream) });
    this.#ports = new Ports((name) => ({
      handle: (incoming) => this.#admit(incoming.request, incoming.client.socket) ?? this.#handle(name, incoming),
      onRefusal: (failure, socket, incoming) => this.#recorder.refused(name, failure, socket, incoming),
    }));
  }

  get settings(): Settings {
    return this.#settings;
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
    this.#dependencies.log.info({ version: VERSION, pid: process.pid, ...this.urls }, 'listening');
    await this.#warn();
  }

  /** Never throws: with bad settings everything stays as it is, and health says why. */
  async reload(load: () => Promise<Settings>, what: ReloadOf = 'settings'): Promise<void> {
    const { log, moveLog } = this.#dependencies;
    try {
      const next = await load();
      const changed = NAMES.filter((name) => next.values[name] !== this.#settings.values[name]);
      moveLog(next.logFile);
      await this.#apply(next).catch((error: unknown) => {
        moveLog(this.#settings.logFile);
        throw error;
      });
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
    this.#drain = new Drain(running, this.router.activity, this.#settings.drainMs, this.#dependencies.clock);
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
    const upstreams = this.#upstreams.all.map((upstream) => upstreamHealth(upstream, this.#loggedIn.has(upstream)));
    const reason = this.#drain ? `draining: ${SHUTTING_DOWN.problem}` : whyNotReady(upstreams);
    return {
      version: VERSION,
      pid: process.pid,
      uptimeSeconds: toSeconds(performance.now() - this.#startedAt),
      ready: !reason,
      reason,
      draining: this.#drain !== undefined,
      settingsAgeSeconds: toSeconds(performance.now() - this.#loadedAt),
      inForce: this.#inForce,
      reloads: this.#reloads,
      reloadError: this.#reloadErrors.settings ?? this.#reloadErrors.credentials ?? null,
      pendingRestart: this.#ports.pendingRestart,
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
    const text = await metrics.render(this.health(), running, this.#dependencies.droppedLogLines());
    return { type: metrics.contentType, text };
  }

  #watch(upstream: Upstream): void {
    this.#recorder.watch(upstream);
    upstream.keeper.on('opened', () => {
      this.#loggedIn.add(upstream);
      this.#confirmChange();
    });
  }

  #confirmChange(): void {
    if (!this.#inForce) return;
    const servers = this.health().upstreams.filter(servesWithLoginInForce).map(subjectOf);
    this.#dependencies.installation?.confirm(this.#inForce, servers);
  }

  async #apply(settings: Settings): Promise<void> {
    const applied = this.#openAndSwitch(settings);
    const opened = () => {
      this.#opening = undefined;
    };
    this.#opening = applied.then(opened, opened);
    await applied;
  }

  /** Changes nothing if a port cannot be opened. */
  async #openAndSwitch(settings: Settings): Promise<void> {
    const inForce = this.#dependencies.installation?.inForceWith(settings) ?? null;
    await this.#ports.apply(settings);
    this.#upstreams.apply(settings, Promise.all(this.#recorder.running.map(({ closed }) => closed)));
    this.#settings = settings;
    this.#inForce = inForce;
    this.#loadedAt = performance.now();
    this.#admit = createAdmission(settings);
    this.#gates = {
      registry: settings.listen.registry && this.#gateOf('registry'),
      queue: settings.listen.queue && this.#gateOf('queue'),
    };
    this.#confirmChange();
  }

  #gateOf(listener: ForwardingListener): ListenerOptions['handle'] {
    const upstreams = this.#upstreams.listOf(listener === 'queue' ? 'controller' : 'registry');
    const forward = this.router.forwarderFor(listener, upstreams, this.#settings);
    return createGate(listener, this.#settings, this.#accounts, forward);
  }

  #handle(listener: ListenerName, incoming: Incoming): ReturnType<ListenerOptions['handle']> {
    if (this.#opening) return this.#opening.then(() => this.#handle(listener, incoming));
    if (listener === 'ops') return serveOps(this, incoming);
    if (!this.#drain) return this.#passToGate(listener, incoming);
    const { method = '', url = '' } = incoming.request;
    const admitted = this.#drain.admit({ listener, method, path: withOneSlash(url) });
    return admitted.then((refusal) => refusal ?? this.#passToGate(listener, incoming));
  }

  /** A listener that a reload has turned off has no gate, but may still have connections. */
  #passToGate(listener: ForwardingListener, incoming: Incoming): ReturnType<ListenerOptions['handle']> {
    const gate = this.#gates[listener];
    return gate ? gate(incoming) : SHUTTING_DOWN;
  }

  async #warn(): Promise<void> {
    const { log } = this.#dependencies;
    const { pendingRestart } = this.#ports;
    const problems = [...this.#settings.cautions, ...(await findGrantProblems(this.#settings))];
    for (const { message } of problems) log.warn(message);
    if (pendingRestart.length > 0) log.warn(`these changes need a restart: ${pendingRestart.join(', ')}`);
  }
}
