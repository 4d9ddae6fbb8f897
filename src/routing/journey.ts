import { Failure } from '../failure.ts';
import type { Permit } from '../gate/policy.ts';
import type { Download } from '../transfer/download.ts';
import type { Exchange } from '../transfer/exchange.ts';
import { indexOfHeader, requestHeaders } from '../transfer/headers.ts';
import { Upload } from '../transfer/upload.ts';
import { formatDuration } from '../units.ts';
import { Attempt, type Miss } from './attempt.ts';
import { Choice } from './choice.ts';
import { decide, maySendAgain, type Patience, type Situation } from './decision.ts';
import type { Route } from './route.ts';
import type { Server } from './server.ts';
import { Spell } from './spell.ts';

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
    const situation = await this.#assess(attempt, miss);
    const step = decide(situation);
    if (step.next !== 'give up') upload.detach();
    if (step.next === 'again' && miss.kind === 'unauthorized') exchange.replays++;
    if (step.next === 'again') this.#tried.delete(attempt.server);
    const next = step.next === 'move on' ? await this.#moveOn(attempt.server, miss, situation) : undefined;
    const server = step.next === 'again' ? this.#sameOrNext(attempt.server) : next;
    if (server || exchange.isOver) return server;

    if (this.download) throw this.#giveUp(miss);
    if (!miss.reply || miss.reply.errored)
      throw (miss.kind === 'unsent' && attempt.server.trouble?.failure) || miss.failure;
    const broke = await attempt.deliver(miss.reply);
    if (broke) throw broke.failure;
    return undefined;
  }

  async #assess(attempt: Attempt, miss: Miss): Promise<Situation> {
    const { permit, upload, download, route } = this;
    const bytes = download?.bytes ?? -1;
    const isNewSpell = this.#spell?.bytes !== bytes;
    if (!this.#spell || isNewSpell) this.#spell = new Spell(route, bytes);
    const spell = this.#spell;
    if (miss.kind === 'cut') this.#cut = miss.failure;
    if (miss.kind === 'cut' && attempt.isReread && !isNewSpell) spell.fruitlessRereads++;
    if (miss.kind === 'cut' && isNewSpell) this.#tried.clear();

    const facts = () => ({ miss: miss.kind, isRepeatable: permit.repeatable, isBodyWhole: upload.isWhole });
    // The server is judged in any case, but a request that cannot be sent again need not wait for that.
    const judged = attempt.verdictOn(miss);
    const verdict = maySendAgain(facts()) ? await judged : 'route';
    this.#wasUnderWay ||= route.activity?.isUnderWay ?? false;
    return {
      ...facts(),
      verdict,
      replays: miss.kind === 'unauthorized' ? spell.replays++ : spell.replays,
      fruitlessRereads: spell.fruitlessRereads,
      urgency: download ? 'resuming' : this.#wasUnderWay ? 'under way' : 'idle',
      hasRetryAfter: miss.retryAfterMs !== undefined,
    };
  }

  /** The next server of this round, or else the first that is worth trying in a later one. */
  async #moveOn(last: Server, miss: Miss, situation: Situation): Promise<Server | undefined> {
    const { exchange, route } = this;
    const { clock } = route;
    const spell = this.#spell as Spell;
    // The servers may go down while it pauses for some lesser reason.
    const reckon = (): Patience => {
      const isOutage = this.choice.candidates(this.#wasUnderWay).every(({ health }) => health === 'down');
      const step = decide(isOutage ? { ...situation, verdict: 'server' } : situation);
      const patience = step.next === 'move on' ? step.patience : 'none';
      spell.allow(patience, miss.kind, last);
      return patience;
    };
    let patience = reckon();
    if (miss.retryAfterMs) this.#pausedUntil.set(last, clock.now() + miss.retryAfterMs);

    let [next] = this.#untried();
    while (!next && !exchange.isOver) {
      const servers = this.choice.candidates(this.#wasUnderWay);
      const askedMs = Math.min(...servers.map((server) => this.#pausedUntil.get(server) ?? 0)) - clock.now();
      if (Math.max(askedMs, 0) >= spell.leftMs) break;
      exchange.waitingFor =
        askedMs > 0
          ? `${miss.failure.problem}, and asked for a pause of ${formatDuration(askedMs)}`
          : (servers[0]?.trouble?.failure ?? miss.failure).problem;
      this.hasWaited ||= patience === 'outage';
      if (askedMs <= 0) for (const server of servers) if (server.health === 'down') void server.suspect();
      await this.#pause(Math.max(askedMs, spell.backoffMs));
      patience = reckon();
      if (patience === 'outage') spell.waited();
      this.#tried.clear();
      next = this.#untried().find(({ health }) => health !== 'down');
    }
    exchange.waitingFor = undefined;
    return next;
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
