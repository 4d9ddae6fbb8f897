import { Failure } from '../failure.ts';
import type { Permit } from '../gate/policy.ts';
import type { Download } from '../transfer/download.ts';
import type { Exchange } from '../transfer/exchange.ts';
import { indexOfHeader, requestHeaders } from '../transfer/headers.ts';
import { Upload } from '../transfer/upload.ts';
import { formatDuration } from '../units.ts';
import { Attempt, type Miss } from './attempt.ts';
import { Choice } from './choice.ts';
import { decide, maySendAgain, type Patience, patienceMs, type Step } from './decision.ts';
import type { Route } from './route.ts';
import type { Server } from './server.ts';

const PAUSE_MS = { least: 50, most: 500 };

/** The misses since the client last got something. */
interface Spell {
  since: number;
  bytes: number;
  replays: number;
  rereads: number;
  deadline: number;
  /** When it last waited for an outage to end. */
  waitedAt?: number;
}

/** The one attempt loop: it tries until the client has its response, or `decide` says to stop. */
export class Journey {
  readonly upload: Upload;
  readonly choice: Choice;
  readonly headers: string[];
  readonly usesOurCredential: boolean;
  /** Set once the client has had a head. */
  download?: Download;
  /** The server from which the download last came. */
  source?: Server;
  /** Another server can be tried if this one has no session. */
  hasAlternative = false;
  /** It has waited as part of a pull or push. */
  hasWaited = false;

  readonly #tried = new Set<Server>();
  /** By Retry-After. */
  readonly #pausedUntil = new Map<Server, number>();
  #attempt?: Attempt;
  #wake?: () => void;
  #wasUnderWay: boolean;
  #hasContinued = false;
  #stuckAt?: number;
  #cut?: Failure;
  #spell?: Spell;

  constructor(
    readonly route: Route,
    readonly exchange: Exchange,
    readonly permit: Permit,
  ) {
    this.upload = new Upload(exchange, route.pool, route.limits.replayBodyBytes);
    this.choice = new Choice(route.servers, route.tie, permit, route.clock);
    this.headers = requestHeaders(exchange.request);
    this.usesOurCredential = permit.withCredential && indexOfHeader(this.headers, 'authorization') < 0;
    this.#wasUnderWay = route.activity?.isUnderWay ?? false;
    exchange.onOver = () => {
      this.#attempt?.abort();
      this.#wake?.();
    };
  }

  async run(): Promise<void> {
    let server = this.#untried()[0];
    while (server && !this.exchange.isOver) {
      this.#tried.add(server);
      this.hasAlternative = this.#untried().some(({ state }) => state === 'ready' || state === 'degraded');
      const attempt = new Attempt(this, server);
      this.#attempt = attempt;
      try {
        const miss = await attempt.run();
        server = miss && !this.exchange.isOver ? await this.#after(attempt, miss) : undefined;
      } finally {
        attempt.close();
      }
    }
  }

  /** The client gets one 100 Continue, however many attempts there are. */
  allowContinue(): void {
    const { request, response, isOver } = this.exchange;
    if (this.#hasContinued || isOver || !request.headers.expect || response.headersSent) return;
    this.#hasContinued = true;
    response.writeContinue();
  }

  /** A file that stalls is stuck. Any other reply may only be slow, so it is sent afresh once at each point. */
  mayBeStuck(): boolean {
    const at = this.download?.bytes ?? -1;
    const isNews = at !== this.#stuckAt;
    this.#stuckAt = at;
    return isNews || this.download?.length !== undefined;
  }

  resumed(): void {
    this.exchange.resumes++;
    if (this.#cut) this.route.observer.resumed(this.exchange, this.#cut);
  }

  /** Returns the server for the next attempt. Without one, the client has had the last one's reply, or this throws. */
  async #after(attempt: Attempt, miss: Miss): Promise<Server | undefined> {
    const { exchange, upload } = this;
    const step = await this.#decide(attempt, miss);
    if (step.next !== 'give up') upload.detach();
    if (step.next === 'again' && miss.kind === 'unauthorized') exchange.replays++;
    if (step.next === 'again') this.#tried.delete(attempt.server);
    const next = step.next === 'move on' ? await this.#moveOn(attempt.server, miss, step.patience) : undefined;
    const server = step.next === 'again' ? this.#sameOrNext(attempt.server) : next;
    if (server || exchange.isOver) return server;

    if (this.download) throw this.#giveUp(miss);
    if (!miss.reply || miss.reply.errored)
      throw (miss.kind === 'unsent' && attempt.server.trouble?.failure) || miss.failure;
    const broke = await attempt.deliver(miss.reply);
    if (broke) throw broke.failure;
    return undefined;
  }

  async #decide(attempt: Attempt, miss: Miss): Promise<Step> {
    const { permit, upload, download, route } = this;
    const bytes = download?.bytes ?? -1;
    const isNewSpell = this.#spell?.bytes !== bytes;
    if (!this.#spell || isNewSpell)
      this.#spell = { since: route.clock.now(), bytes, replays: 0, rereads: 0, deadline: Number.NEGATIVE_INFINITY };
    const spell = this.#spell;
    if (miss.kind === 'cut') this.#cut = miss.failure;
    if (miss.kind === 'cut' && attempt.isReread && !isNewSpell) spell.rereads++;
    if (miss.kind === 'cut' && isNewSpell) this.#tried.clear();

    const facts = () => ({ miss: miss.kind, isRepeatable: permit.repeatable, isBodyWhole: upload.isWhole });
    // The server is judged in any case, but a request that cannot be sent again need not wait for that.
    const judged = attempt.verdictOn(miss);
    const verdict = maySendAgain(facts()) ? await judged : 'route';
    this.#wasUnderWay ||= route.activity?.isUnderWay ?? false;
    return decide({
      ...facts(),
      verdict,
      replays: miss.kind === 'unauthorized' ? spell.replays++ : spell.replays,
      fruitlessRereads: spell.rereads,
      urgency: download ? 'resuming' : this.#wasUnderWay ? 'under way' : 'idle',
      hasRetryAfter: miss.retryAfterMs !== undefined,
    });
  }

  /** The next server of this round, or else the first that is worth trying in a later one. */
  async #moveOn(last: Server, miss: Miss, patience: Patience): Promise<Server | undefined> {
    const { exchange, route } = this;
    const { clock } = route;
    const spell = this.#spell as Spell;
    spell.deadline = this.#deadline(spell, last, miss, patience);
    if (miss.retryAfterMs) this.#pausedUntil.set(last, clock.now() + miss.retryAfterMs);

    let [next] = this.#untried();
    while (!next && !exchange.isOver) {
      const servers = this.choice.candidates(this.#wasUnderWay);
      const askedMs = Math.min(...servers.map((server) => this.#pausedUntil.get(server) ?? 0)) - clock.now();
      if (clock.now() + Math.max(askedMs, 0) >= spell.deadline) break;
      exchange.waitingFor =
        askedMs > 0
          ? `${miss.failure.problem}, and asked for a pause of ${formatDuration(askedMs)}`
          : (servers[0]?.trouble?.failure ?? miss.failure).problem;
      this.hasWaited ||= patience === 'outage';
      if (askedMs <= 0) for (const server of servers) if (server.health === 'down') void server.suspect();
      const backoffMs = Math.min(Math.max((clock.now() - spell.since) / 4, PAUSE_MS.least), PAUSE_MS.most);
      await this.#pause(Math.max(askedMs, backoffMs));
      if (patience === 'outage') spell.waitedAt = clock.now();
      this.#tried.clear();
      next = this.#untried().find(({ health }) => health !== 'down');
    }
    exchange.waitingFor = undefined;
    return next;
  }

  #deadline(spell: Spell, last: Server, miss: Miss, patience: Patience): number {
    const { servers, times, limits } = this.route;
    // An outage that is old news gets no new grace with each request.
    const oldNews = patience === 'grace' && last.state !== 'degraded' ? last.trouble?.since : undefined;
    const own = Math.min(spell.since, oldNews ?? spell.since) + patienceMs(patience, times);
    // One server's error must not end the wait for another's outage.
    if (servers.all.some(({ health }) => health === 'down')) return Math.max(spell.deadline, own);
    if (miss.kind === 'refused' || spell.waitedAt === undefined) return own;
    // A server that has just come back may answer errors for a moment.
    return Math.max(own, Math.min(spell.deadline, spell.waitedAt + limits.settlingMs));
  }

  #sameOrNext(server: Server): Server | undefined {
    const untried = this.#untried();
    return untried.includes(server) ? server : (untried[0] ?? server);
  }

  /** A download stays where its range can be served. */
  #untried(): Server[] {
    const isPaused = (server: Server) => (this.#pausedUntil.get(server) ?? 0) > this.route.clock.now();
    const servers = this.choice
      .candidates(this.#wasUnderWay)
      .filter((server) => !this.#tried.has(server) && !isPaused(server));
    const { source } = this;
    return source && servers.includes(source) ? [source, ...servers.filter((other) => other !== source)] : servers;
  }

  #pause(ms: number): Promise<void> {
    return new Promise((resolve) => {
      const cancel = this.route.clock.after(ms, resolve);
      this.#wake = () => {
        cancel();
        resolve();
      };
    });
  }

  #giveUp({ kind, failure }: Miss): Failure {
    const why = kind === 'cut' ? 'trying again got no further' : `it could not be resumed: ${failure.problem}`;
    return new Failure('not-resumable', `${(this.#cut ?? failure).problem}, and ${why}`, 'pull again');
  }
}
