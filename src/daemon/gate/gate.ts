import { Failure } from '../../shared/failure.ts';
import { LIMITS } from '../../shared/limits.ts';
import type { ListenerName, Settings } from '../../shared/settings/settings.ts';
import { type Admitted, Exchange, type ForwardingListener, pathOf } from '../bodies/exchange.ts';
import type { Permit } from '../forward/request.ts';
import { AccessRules } from './access.ts';
import { type Admission, createAdmission } from './admission.ts';
import { type Caller, Callers } from './callers.ts';
import { type Drain, SHUTTING_DOWN } from './drain.ts';
import type { Incoming, Outcome, Refusal } from './listener.ts';
import { accessNeededFor, judgeQueueRoute, judgeRegistryRoute, withOneSlash } from './policy.ts';
import { Ports } from './ports.ts';

export type Forwarder = (admitted: Admitted, permit: Permit) => void;

export interface GateOptions {
  serveOps(incoming: Incoming): Outcome;
  onRefusal(listener: ListenerName, refusal: Refusal): void;
  /** A client has left before it was known whether its request is allowed. */
  onAbandoned(exchange: Exchange): void;
}

/** What a forwarding listener does under one version of the settings. */
interface Lane {
  listener: ForwardingListener;
  settings: Settings;
  rules: AccessRules;
  forward: Forwarder;
}

const NO_PRIMARY = new Failure(
  'no-primary',
  'there are several registries, and a replica would lose this change at its next sync',
  'set ANKA_PROXY_PUSH_URL to the primary, or to all of them if they share their storage',
);

/** Every request comes in here, and is refused or passed on. It is judged by its address and headers, its route, and its caller. */
export class Gate {
  readonly ports: Ports;
  /** Set when the proxy begins to shut down. */
  drain?: Drain;
  readonly #options: GateOptions;
  #admit: Admission = () => SHUTTING_DOWN;
  #lanes: Partial<Record<ForwardingListener, Lane>> = {};
  /** Set while settings are being applied. Requests can arrive at the first port before the last is open. */
  #opening?: Promise<unknown>;

  constructor(options: GateOptions) {
    this.#options = options;
    const callers = new Callers();
    this.ports = new Ports((name) => ({
      callers,
      share: LIMITS.connectionShares[name],
      handle: (incoming) => this.#handle(name, incoming),
      onRefusal: (refusal) => options.onRefusal(name, refusal),
    }));
  }

  /**
   * Changes nothing if a port cannot be opened. Otherwise it calls `switchOver`, which puts the rest of the settings
   * into force and tells where requests go from now on.
   */
  async apply(settings: Settings, switchOver: () => (listener: ForwardingListener) => Forwarder): Promise<void> {
    const applied = this.ports.apply(settings).then(() => {
      const forwarderFor = switchOver();
      const laneOf = (listener: ForwardingListener): Lane => {
        return { listener, settings, rules: new AccessRules(listener, settings), forward: forwarderFor(listener) };
      };
      const { registry, queue } = settings.listen;
      this.#admit = createAdmission(settings);
      this.#lanes = { registry: registry && laneOf('registry'), queue: queue && laneOf('queue') };
    });
    const opened = () => {
      this.#opening = undefined;
    };
    this.#opening = applied.then(opened, opened);
    await applied;
  }

  #handle(listener: ListenerName, incoming: Incoming): Outcome {
    if (this.#opening) return this.#opening.then(() => this.#handle(listener, incoming));
    const refusal = this.#admit(incoming.request, incoming.client.socket);
    if (refusal) return refusal;
    if (listener === 'ops') return this.#options.serveOps(incoming);
    if (!this.drain) return this.#judge(listener, incoming);
    const { method = '', url = '' } = incoming.request;
    const admitted = this.drain.admit({ listener, method, path: withOneSlash(url) });
    return admitted.then((refusal) => refusal ?? this.#judge(listener, incoming));
  }

  /** If the caller matters, this looks it up and starts again, as a reload may have come meanwhile. */
  #judge(listener: ForwardingListener, incoming: Incoming, caller?: Caller): Outcome {
    const lane = this.#lanes[listener];
    // A listener that a reload has turned off may still have connections.
    if (!lane) return SHUTTING_DOWN;

    const { method = '', url = '' } = incoming.request;
    const path = pathOf(withOneSlash(url));
    const isQueue = listener === 'queue';
    const verdict = isQueue
      ? judgeQueueRoute(method, path, lane.settings.queueExtras)
      : judgeRegistryRoute(method, path);
    // The queue has no levels, so whoever is listed for it may do everything there.
    const needed = isQueue ? 'pull' : accessNeededFor(method, path);
    const isOpenToAll = lane.rules.isOpenToAll(needed, incoming.client.socket.remoteAddress);
    if (isOpenToAll && !(verdict instanceof Failure)) return pass(lane, incoming, verdict);

    // A request for a closed route is looked up too, so that the log can say who sent it.
    if (!caller) return incoming.client.identify().then((caller) => this.#judge(listener, incoming, caller));
    if (caller.kind === 'account') incoming.account = caller.name;
    if (verdict instanceof Failure) return verdict;
    if (incoming.client.hasLeft) return this.#abandon(lane, incoming);
    return lane.rules.judge(caller, method, needed) ?? pass(lane, incoming, verdict);
  }

  #abandon(lane: Lane, incoming: Incoming): undefined {
    incoming.client.socket.destroy();
    this.#options.onAbandoned(new Exchange(admittedOf(lane, incoming), lane.settings.idleMs));
  }
}

function pass(lane: Lane, incoming: Incoming, permit: Permit): Failure | undefined {
  if (permit.isWrite && lane.settings.lacksPrimary) return NO_PRIMARY;
  if (incoming.client.socket.writable) lane.forward(admittedOf(lane, incoming), permit);
  return undefined;
}

function admittedOf({ listener }: Lane, { client, request, response, closed, account }: Incoming): Admitted {
  return { listener, request, response, wire: client.wire, closed, target: withOneSlash(request.url ?? ''), account };
}
