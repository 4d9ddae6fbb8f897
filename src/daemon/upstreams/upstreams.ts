import { KeyCredential } from '../../shared/auth/credential.ts';
import { Login, type Service } from '../../shared/auth/login.ts';
import type { Failure } from '../../shared/failure.ts';
import { Endpoint } from '../../shared/net/endpoint.ts';
import type { ServiceSettings, Settings } from '../../shared/settings/settings.ts';
import { KeyRefresher } from '../sessions/key-refresher.ts';
import { NEVER } from '../sessions/repeater.ts';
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
  /** By the command's identity, so two services that share a command share its runs. */
  #refreshers = new Map<string, KeyRefresher>();
  /** Proposes the logins of the settings in force, with the latest keys. */
  #proposeLogins = () => {};

  constructor(options: Options) {
    this.#options = options;
  }

  get all(): Upstream[] {
    return [...this.#lists.values()].flatMap(({ all }) => all);
  }

  listOf(service: Service): UpstreamList {
    return this.#lists.get(service) ?? { all: [], writable: [] };
  }

  /** Those that are no longer named go on serving the running requests, until `requestsEnded`. */
  apply(settings: Settings, requestsEnded: Promise<unknown>): void {
    const before = this.all;
    this.#proposeLogins = () => {
      this.#lists = new Map(settings.services.map((each) => [each.service, this.#listFor(each, settings)]));
    };
    this.#runKeyCommands(settings);
    this.#proposeLogins();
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

  /** A command that stays through a reload keeps its last key, in case its store is down. */
  #runKeyCommands({ services, keyRefreshMs = NEVER }: Settings): void {
    const before = this.#refreshers;
    this.#refreshers = new Map();
    for (const { credential } of services) {
      const command = credential.kind === 'key' && credential.command;
      if (!command || this.#refreshers.has(command.identity)) continue;
      const onRun = (failure?: Failure) => this.#keyCommandEnded(failure);
      const refresher = before.get(command.identity) ?? new KeyRefresher(command, { ...this.#options, onRun });
      this.#refreshers.set(command.identity, refresher);
      refresher.intervalMs = keyRefreshMs;
      refresher.refresh();
    }
    for (const [identity, refresher] of before) if (!this.#refreshers.has(identity)) refresher.stop();
  }

  #keyCommandEnded(failure?: Failure): void {
    if (failure) this.#options.onKeyCommandFailure(failure);
    this.#proposeLogins();
  }

  /** Proposes the login to each upstream that exists, and starts the others. Every new credential comes this way. */
  #listFor({ service, urls, writable, credential, loginIdentity }: ServiceSettings, settings: Settings): UpstreamList {
    const key = credential.kind === 'key' ? credential : undefined;
    const refresher = key?.command && this.#refreshers.get(key.command.identity);
    const latest = refresher?.latest ? new KeyCredential(refresher.latest, key?.statedId) : credential;
    const all = urls.map((url) => {
      const login = new Login(service, new Endpoint(url, settings.network), latest, loginIdentity);
      // Only the same URL keeps its upstream, so that an old credential is never shown to a new server.
      const known = this.listOf(service).all.find(({ name }) => name === login.endpoint.name);
      const upstream = known ?? this.#create(login, settings.sessionTtlMs);
      upstream.keeper.refresher = refresher;
      upstream.keeper.propose(login, settings.sessionTtlMs);
      return upstream;
    });
    return { all, writable: writable.flatMap((url) => all[urls.indexOf(url)] ?? []) };
  }

  #create(login: Login, ttlMs: number): Upstream {
    const upstream = new Upstream(new SessionKeeper(login, { ...this.#options, ttlMs }), this.#options);
    this.#options.onNew(upstream);
    return upstream;
  }
}
