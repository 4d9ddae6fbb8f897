import { Login, type Service } from '../auth/login.ts';
import { SessionKeeper } from '../auth/session-keeper.ts';
import type { Clock } from '../clock.ts';
import type { Settings } from '../config/settings.ts';
import type { Limits } from '../limits.ts';
import { Endpoint } from '../net/endpoint.ts';
import type { ServerList } from './choice.ts';
import { Server } from './server.ts';

interface Options {
  clock: Clock;
  random: () => number;
  limits: Limits;
  onNew(server: Server): void;
}

/** The servers that the settings name. One that stays through a reload keeps its session and its health. */
export class Upstreams {
  readonly #options: Options;
  readonly #retiring = new Set<Server>();
  #lists = new Map<Service, ServerList>();

  constructor(options: Options) {
    this.#options = options;
  }

  get servers(): Server[] {
    return [...this.#lists.values()].flatMap(({ all }) => all);
  }

  listOf(service: Service): ServerList {
    return this.#lists.get(service) ?? { all: [], writable: [] };
  }

  /** Servers that are no longer named go on serving the running requests, until `thoseEnded`. */
  apply({ services, network, sessionTtlMs, loginDigest }: Settings, thoseEnded: Promise<unknown>): void {
    const before = this.servers;
    this.#lists = new Map(
      services.map(({ service, urls, writable, credential }) => {
        const all = urls.map((url) =>
          this.#serverFor(
            new Login(service, new Endpoint(url, network, this.#options.limits), credential, loginDigest),
            sessionTtlMs,
          ),
        );
        return [service, { all, writable: writable.flatMap((url) => all[urls.indexOf(url)] ?? []) }];
      }),
    );
    for (const server of before.filter((server) => !this.servers.includes(server))) {
      this.#retiring.add(server);
      void thoseEnded.then(() => this.#retiring.delete(server) && server.stop());
    }
  }

  stop(): void {
    for (const server of [...this.servers, ...this.#retiring]) server.stop();
  }

  #serverFor(login: Login, ttlMs: number): Server {
    // A credential that was written for other servers must not be shown to this one.
    const known = this.listOf(login.service).all.find(({ name }) => name === login.endpoint.name);
    known?.keeper.propose(login, ttlMs);
    if (known) return known;
    const server = new Server(new SessionKeeper(login, { ...this.#options, ttlMs }), this.#options);
    this.#options.onNew(server);
    server.keeper.start();
    return server;
  }
}
