import { Login, type Service } from '../../shared/auth/login.ts';
import { Endpoint } from '../../shared/net/endpoint.ts';
import type { Settings } from '../../shared/settings/settings.ts';
import type { Clock } from '../clock.ts';
import { SessionKeeper } from '../sessions/session-keeper.ts';
import { Upstream } from './upstream.ts';

export interface UpstreamList {
  /** In order of preference. */
  all: Upstream[];
  /** Those of them that take writes. */
  writable: Upstream[];
}

interface Options {
  clock: Clock;
  random: () => number;
  onNew(upstream: Upstream): void;
}

/** The upstreams that the settings name. One that stays through a reload keeps its session and its health. */
export class Upstreams {
  readonly #options: Options;
  readonly #retiring = new Set<Upstream>();
  #lists = new Map<Service, UpstreamList>();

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
  apply({ services, network, sessionTtlMs }: Settings, requestsEnded: Promise<unknown>): void {
    const before = this.all;
    this.#lists = new Map(
      services.map(({ service, urls, writable, credential, loginIdentity }) => {
        const all = urls.map((url) =>
          this.#upstreamFor(new Login(service, new Endpoint(url, network), credential, loginIdentity), sessionTtlMs),
        );
        return [service, { all, writable: writable.flatMap((url) => all[urls.indexOf(url)] ?? []) }];
      }),
    );
    for (const upstream of before.filter((upstream) => !this.all.includes(upstream))) {
      this.#retiring.add(upstream);
      void requestsEnded.then(() => {
        this.#retiring.delete(upstream);
        upstream.stop();
      });
    }
  }

  stop(): void {
    for (const upstream of [...this.all, ...this.#retiring]) upstream.stop();
  }

  #upstreamFor(login: Login, ttlMs: number): Upstream {
    // Only the same URL keeps its upstream, so that an old credential is never shown to a new server.
    const known = this.listOf(login.service).all.find(({ name }) => name === login.endpoint.name);
    if (known) {
      known.keeper.propose(login, ttlMs);
      return known;
    }
    const upstream = new Upstream(new SessionKeeper(login, { ...this.#options, ttlMs }), this.#options);
    this.#options.onNew(upstream);
    upstream.keeper.start();
    return upstream;
  }
}
