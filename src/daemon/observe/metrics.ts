import Counter from 'prom-client/lib/counter.js';
import Gauge from 'prom-client/lib/gauge.js';
import Histogram from 'prom-client/lib/histogram.js';
import Registry from 'prom-client/lib/registry.js';
import { type Health, isServing } from '../../shared/contracts/health.ts';
import type { Exchange } from '../bodies/exchange.ts';

const METHODS = new Set(['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE']);
const SECONDS = [0.005, 0.025, 0.1, 0.5, 2.5, 15, 60, 300, 1200, 3600];

/** No label takes its value from a client's text, so the number of series is bounded. */
export class Metrics {
  readonly #registry = new Registry();
  readonly contentType = this.#registry.contentType;

  readonly handshakes = this.#counter('handshakes_total', 'Attempts to get a session', 'service', 'outcome');
  readonly refusals = this.#counter('refusals_total', 'Requests that were not admitted', 'listener', 'reason');
  readonly resumes = this.#counter('resumes_total', 'Downloads continued after a break', 'listener');
  readonly #serverErrors = this.#counter('server_errors_total', 'Requests that a server answered with 5xx', 'listener');
  readonly #serverRefusals = this.#counter(
    'server_refusals_total',
    "Requests that got a server's 401 or 403",
    'listener',
  );
  readonly #requests = this.#counter('requests_total', 'Finished requests', 'listener', 'method', 'status', 'outcome');
  readonly #bytes = this.#counter('bytes_total', 'Body bytes from (in) and to (out) clients', 'listener', 'direction');
  readonly #replays = this.#counter('replays_total', 'Requests sent again after a 401', 'listener');
  readonly #droppedLines = this.#counter('log_dropped_lines_total', 'Log lines that could not be written');
  readonly #duration = new Histogram({
    ...this.#define('request_duration_seconds', 'Time to the last byte', ['listener']),
    buckets: SECONDS,
  });

  /** What each running transfer has already added to the byte counters. */
  readonly #counted = new WeakMap<Exchange, { bytesIn: number; bytesOut: number }>();

  finished(exchange: Exchange, status: number | undefined, seconds: number): void {
    const { listener, method, outcome } = exchange;
    const { replays } = exchange.stats;
    this.#requests.inc({ listener, method: METHODS.has(method) ? method : 'other', status: status ?? 'none', outcome });
    this.#duration.observe({ listener }, seconds);
    if (outcome === 'ok' && (status ?? 0) >= 500) this.#serverErrors.inc({ listener });
    if (outcome === 'ok' && (status === 401 || status === 403)) this.#serverRefusals.inc({ listener });
    if (replays) this.#replays.inc({ listener }, replays);
    this.#countBytes(exchange);
  }

  render(health: Health, running: Exchange[], droppedLogLines: number): Promise<string> {
    this.#droppedLines.reset();
    this.#droppedLines.inc(droppedLogLines);
    const listeners = Object.keys(health.listeners).filter((listener) => listener !== 'ops');
    for (const listener of listeners) this.#startSeriesOf(listener);
    for (const exchange of running) {
      this.#countBytes(exchange);
      this.#counted.set(exchange, { bytesIn: exchange.bytesIn, bytesOut: exchange.bytesOut });
    }
    return Registry.merge([this.#registry, gaugesOf(health, listeners, running)]).metrics();
  }

  /** A series that appears only with its first event hides that event from rate(), so these start at zero. */
  #startSeriesOf(listener: string): void {
    for (const counter of [this.#replays, this.resumes, this.#serverErrors, this.#serverRefusals])
      counter.inc({ listener }, 0);
    for (const reason of ['refused', 'overloaded']) this.refusals.inc({ listener, reason }, 0);
    for (const direction of ['in', 'out']) this.#bytes.inc({ listener, direction }, 0);
  }

  #countBytes(exchange: Exchange): void {
    const { listener, bytesIn, bytesOut } = exchange;
    const counted = this.#counted.get(exchange);
    if (bytesIn) this.#bytes.inc({ listener, direction: 'in' }, bytesIn - (counted?.bytesIn ?? 0));
    if (bytesOut) this.#bytes.inc({ listener, direction: 'out' }, bytesOut - (counted?.bytesOut ?? 0));
  }

  #define(name: string, help: string, labelNames: string[]) {
    return { name: `anka_proxy_${name}`, help, labelNames, registers: [this.#registry] };
  }

  #counter(name: string, help: string, ...labels: string[]): Counter {
    return new Counter(this.#define(name, help, labels));
  }
}

/** Each scrape makes them afresh, so that none keeps the labels of a server or a key that has gone. */
function gaugesOf(health: Health, listeners: string[], running: Exchange[]): Registry {
  const registry = new Registry();
  const set = (suffix: string, help: string, value: number | boolean | null, labels: Record<string, string> = {}) => {
    const name = `anka_proxy_${suffix}`;
    const known = registry.getSingleMetric(name) as Gauge | undefined;
    const gauge = known ?? new Gauge({ name, help, labelNames: Object.keys(labels), registers: [registry] });
    if (value !== null) gauge.set(labels, Number(value));
  };

  const { upstreams } = health;
  const isReloadPending = health.reloadError !== null || upstreams.some((each) => each.pendingCredentials);
  const isKeyCommandFailing = upstreams.some((each) => each.keyCommandError);
  set('info', 'Always 1', 1, { version: health.version });
  set('ready', 'Whether /readyz answers 200', health.ready);
  set('reload_pending', 'Whether a reload has failed to take effect', isReloadPending);
  set('restart_pending', 'Whether a changed setting waits for a restart', health.pendingRestart.length > 0);
  set('key_command_failing', 'Whether its last run gave no key', isKeyCommandFailing);
  for (const listener of listeners) {
    const count = running.filter((exchange) => exchange.listener === listener).length;
    set('active_transfers', 'Requests in progress', count, { listener });
  }
  for (const upstream of upstreams) {
    const server = { service: upstream.service, upstream: upstream.url };
    set('upstream_ready', 'Whether the server is in use or usable', isServing(upstream), server);
    set('session_age_seconds', 'Age of the session in use', upstream.sessionAgeSeconds, server);
    set('key_info', 'Always 1, for the key in use', upstream.keyId ? 1 : null, {
      ...server,
      key_id: upstream.keyId ?? '',
    });
    set('key_expiry_timestamp_seconds', 'When the key expires', timestamp(upstream.keyExpiresAt), server);
    for (const certificate of ['client', 'server'] as const) {
      const time = timestamp(upstream[`${certificate}CertificateExpiresAt`]);
      set('certificate_expiry_timestamp_seconds', 'When the certificate expires', time, { certificate, ...server });
    }
  }
  return registry;
}

const timestamp = (date: string | null) => (date ? Math.floor(Date.parse(date) / 1000) : null);
