import { KeyCredential } from '../../shared/auth/credential.ts';
import type { KeyCommand } from '../../shared/auth/key-command.ts';
import { Login, type Service } from '../../shared/auth/login.ts';
import type { Failure } from '../../shared/failure.ts';
import { Endpoint } from '../../shared/net/endpoint.ts';
import type { ServiceSettings, Settings } from '../../shared/settings/settings.ts';
import { KeyRefresher } from '../sessions/key-refresher.ts';
import type { Timing } from '../sessions/schedule.ts';
import { SessionKeeper } from '../sessions/session-keeper.ts';
import { Upstream } from './upstream.ts';

export interface UpstreamList {
  /** In order of preference. */
  all: Upstream[];
  /** Those of them that take writes. */
  writable: Upstream[];
}

interface Options extends Timing {
  onNew(upstream: Upstream): void;
  onKeyCommandFailure(failure: Failure): void;
}

/** The upstreams that the settings name. One that stays through a reload keeps its session and its health. */
export class Upstreams {
  readonly #options: Options;
  readonly #retiring = new Set<Upstream>();
  #lists = new Map<Service, UpstreamList>();
  /** For the services whose key a command supplies. Two that share the command share the refresher. */
  #refreshers = new Map<Service, KeyRefresher>();

  constructor(options: Options) {
    this.#options = options;
  }

  get all(): Upstream[] {
    return [...this.#lists.values()].flatMap(({ all }) => all);
  }

  listOf(service: Service): UpstreamList {
    return this.#lists.get(service) ?? { all: [], writable: [] };
  }

  /** Set if the last run of the service's key command has failed. */
  keyCommandFailureOf(service: Service): Failure | undefined {
    return this.#refreshers.get(service)?.failure;
  }

  /** Those that are no longer named go on serving the running requests, until `requestsEnded`. */
  apply(settings: Settings, requestsEnded: Promise<unknown>): void {
    const before = this.all;
    this.#refreshKeys(settings);
    this.#lists = new Map(settings.services.map((service) => [service.service, this.#listFor(service, settings)]));
    for (const upstream of before.filter((upstream) => !this.all.includes(upstream))) {
      this.#retiring.add(upstream);
      void requestsEnded.then(() => {
        this.#retiring.delete(upstream);
        upstream.stop();
      });
    }
  }

  stop(): void {
    for (const each of [...this.all, ...this.#retiring, ...this.#refreshers.values()]) each.stop();
  }

  /** Runs each key command. One that stays through a reload keeps its last key, in case its store is down. */
  #refreshKeys(settings: Settings): void {
    const before = [...this.#refreshers.values()];
    const runs = new Map<KeyRefresher, Promise<void>>();
    this.#refreshers = new Map();
    for (const refresher of before) refresher.removeAllListeners('changed');

    for (const each of settings.services) {
      const { service, credential } = each;
      if (credential.kind !== 'key' || !credential.command) continue;
      const refresher = this.#refresherFor(credential.command, [...before, ...runs.keys()]);
      refresher.intervalMs = settings.keyRefreshMs;
      refresher.on('changed', () => this.#listFor(each, settings));
      this.#refreshers.set(service, refresher);

      const run = runs.get(refresher) ?? refresher.refresh();
      runs.set(refresher, run);
      for (const { keeper } of this.listOf(service).all) keeper.expectCredentials(run);
    }
    for (const refresher of before) if (!runs.has(refresher)) refresher.stop();
  }

  #refresherFor(command: KeyCommand, known: KeyRefresher[]): KeyRefresher {
    const same = known.find((refresher) => refresher.command.identity === command.identity);
    return same ?? new KeyRefresher(command, this.#options).on('failed', this.#options.onKeyCommandFailure);
  }

  /** Proposes the login to each upstream that exists, and starts the others. Every new credential comes this way. */
  #listFor({ service, urls, writable, credential, loginIdentity }: ServiceSettings, settings: Settings): UpstreamList {
    const refresher = this.#refreshers.get(service);
    const isRefreshed = refresher && credential.kind === 'key';
    const latest = isRefreshed ? new KeyCredential(refresher.latest ?? refresher, credential.statedId) : credential;
    const all = urls.map((url) => {
      const login = new Login(service, new Endpoint(url, settings.network), latest, loginIdentity);
      return this.#upstreamFor(login, settings.sessionTtlMs);
    });
    return { all, writable: writable.flatMap((url) => all[urls.indexOf(url)] ?? []) };
  }

  #upstreamFor(login: Login, ttlMs: number): Upstream {
    // Only the same URL keeps its upstream, so that an old credential is never shown to a new server.
    const known = this.listOf(login.service).all.find(({ name }) => name === login.endpoint.name);
    if (known) {
      known.keeper.propose(login, ttlMs);
      return known;
    }
    const onRefusal = () => this.#refreshers.get(login.service)?.refused();
    const keeper = new SessionKeeper(login, { ...this.#options, ttlMs, onRefusal });
    const upstream = new Upstream(keeper, this.#options);
    this.#options.onNew(upstream);
    keeper.start();
    return upstream;
  }
}
