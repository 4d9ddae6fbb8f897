import type { Socket } from 'node:net';
import { Failure } from '../../shared/failure.ts';
import { LIMITS } from '../../shared/limits.ts';
import type { Callers, Origin } from './callers.ts';
import { TimeShare } from './time-share.ts';

/** A few connections crowd nobody out, so they are not looked up, and get more time. */
const CROWD = 32;

/** An account, another machine, or the callers that nobody could name. */
class Party {
  readonly places = new Set<Place>();
  readonly time: TimeShare = new TimeShare(this);
  /** This is kept, because a flood needs it thousands of times a second. */
  refusal?: Failure;

  constructor(
    readonly name: string,
    /** Root and the service's own account could stop the proxy anyway, so only the listener's total limits them. */
    readonly isTrusted = false,
  ) {}

  get isCrowded(): boolean {
    return this.places.size >= CROWD;
  }
}

/** A connection's place. It has no party while it waits, and moves to its caller's once that has been looked up. */
export interface Place {
  readonly socket: Socket;
  party?: Party;
}

export interface PlacesOptions {
  /** The most connections of one party. */
  share: number;
  callers: Callers;
  serve(place: Place): void;
  /** A connection that is being served has another party now. */
  moved(place: Place): void;
  turnAway(place: Place, failure: Failure): void;
}

/**
 * Shares a listener's connections out by account. A new connection is served at once, and looked up meanwhile. Only when
 * a whole share of connections is still unidentified does the next one wait, unread, for its look-up.
 */
export class Places {
  readonly #options: PlacesOptions;
  readonly #unidentified = new Party('unidentified callers');
  readonly #parties = new Map<string, Party>();
  readonly #notLookedUp = new Set<Place>();

  constructor(options: PlacesOptions) {
    this.#options = options;
  }

  add(socket: Socket): void {
    const place: Place = { socket };
    socket.once('close', () => this.#leave(place));
    if (this.#unidentified.places.size < this.#options.share) this.#join(place, this.#unidentified);

    this.#notLookedUp.add(place);
    const needsLookUp = !place.party || this.#notLookedUp.size >= CROWD || this.#unidentified.time.isInDebt;
    if (!needsLookUp) return;
    for (const each of this.#notLookedUp) void this.#lookUp(each);
    this.#notLookedUp.clear();
  }

  async #lookUp(place: Place): Promise<void> {
    const origin = await this.#options.callers.originOf(place.socket);
    if (place.socket.destroyed) return;
    const name = nameOf(origin);
    const isTrusted = origin.kind === 'local' && (origin.uid === 0 || origin.uid === process.geteuid?.());
    const party = this.#parties.get(name) ?? new Party(name, isTrusted);
    const refusal = this.#whyFull(party);
    if (refusal) {
      // It keeps its place among the unidentified until it closes. So the rest of a flood waits unread, which costs less.
      this.#options.turnAway(place, refusal);
    } else {
      this.#parties.set(name, party);
      this.#join(place, party);
    }
  }

  #whyFull(party: Party): Failure | undefined {
    const share = party.isTrusted ? LIMITS.connectionsPerListener : this.#options.share;
    if (party.places.size >= share) {
      party.refusal ??= overloaded(`more than ${share} connections are open from ${party.name}`);
      return party.refusal;
    }
    if (party.isTrusted) return undefined;
    const total = [...this.#parties.values()].reduce((sum, { places }) => sum + places.size, 0);
    return total < LIMITS.connectionsPerListener
      ? undefined
      : overloaded(`more than ${LIMITS.connectionsPerListener} connections are open`);
  }

  #join(place: Place, party: Party): void {
    const wasWaiting = !place.party;
    this.#leave(place);
    place.party = party;
    party.places.add(place);
    if (wasWaiting) this.#options.serve(place);
    else this.#options.moved(place);
  }

  #leave(place: Place): void {
    const { party } = place;
    this.#notLookedUp.delete(place);
    if (party?.places.delete(place) && party.places.size === 0) this.#parties.delete(party.name);
  }
}

function nameOf(origin: Origin): string {
  if (origin.kind === 'local') return `uid ${origin.uid}`;
  return origin.kind === 'machine' ? origin.address : 'callers that cannot be identified';
}

const overloaded = (problem: string) => new Failure('overloaded', problem, 'try again shortly');
