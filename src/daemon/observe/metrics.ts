import Counter from 'prom-client/lib/counter.js';
import Gauge from 'prom-client/lib/gauge.js';
import Histogram from 'prom-client/lib/histogram.js';
import Registry from 'prom-client/lib/registry.js';
import { type Health, isServing, type UpstreamHealth } from '../../shared/contracts/health.ts';
import type { Exchange } from '../bodies/exchange.ts';

const METHODS = new Set(['GET', 'HEAD', 'POST', 'PUT', 'PATCH', 'DELETE']);
const SECONDS = [0.005, 0.025, 0.1, 0.5, 2.5, 15, 60, 300, 1200, 3600];
const SERVER = ['service', 'upstream'];

const timestamp = (date: string) => Math.floor(Date.parse(date) / 1000);

/** No label takes its value from a client's text, so the number of series is bounded. */
export class Metrics {
  readonly #registry = new Registry();
  /** Each scrape sets them afresh, so that none keeps the labels of a server or a key that has gone. */
  readonly #gauges: Gauge[] = [];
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

  readonly #info = this.#gauge('info', 'Always 1', 'version');
  readonly #ready = this.#gauge('ready', 'Whether /readyz answers 200');
  readonly #reloadPending = this.#gauge('reload_pending', 'Whether a reload has failed to take effect');
  readonly #restartPending = this.#gauge('restart_pending', 'Whether a changed setting waits for a restart');
  readonly #active = this.#gauge('active_transfers', 'Requests in progress', 'listener');
  readonly #upstreamReady = this.#gauge('upstream_ready', 'Whether the server is in use or usable', ...SERVER);
  readonly #sessionAge = this.#gauge('session_age_seconds', 'Age of the session in use', ...SERVER);
  readonly #keyInfo = this.#gauge('key_info', 'Always 1, for the key in use', ...SERVER, 'key_id');
  readonly #keyExpiry = this.#gauge('key_expiry_timestamp_seconds', 'When the key expires', ...SERVER);
  readonly #keyCommandFailing = this.#gauge('key_command_failing', 'Whether its last run gave no key');
  readonly #certificateExpiry = this.#gauge(
    'certificate_expiry_timestamp_seconds',
    'When the client certificate, or that of a server, expires',
    'certificate',
    ...SERVER,
  );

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
    const { upstreams, reloadError } = health;
    for (const gauge of this.#gauges) gauge.reset();
    this.#info.set({ version: health.version }, 1);
    this.#ready.set(Number(health.ready));
    this.#reloadPending.set(Number(Boolean(reloadError) || upstreams.some((each) => each.pendingCredentials)));
    this.#keyCommandFailing.set(Number(upstreams.some((each) => each.keyCommandError)));
    this.#restartPending.set(Number(health.pendingRestart.length > 0));
    this.#droppedLines.reset();
    this.#droppedLines.inc(droppedLogLines);

    for (const upstream of upstreams) this.#describeUpstream(upstream);
    for (const listener of Object.keys(health.listeners)) {
      if (listener !== 'ops') this.#startSeriesOf(listener);
    }
    for (const exchange of running) {
      this.#active.inc({ listener: exchange.listener });
      this.#countBytes(exchange);
      this.#counted.set(exchange, { bytesIn: exchange.bytesIn, bytesOut: exchange.bytesOut });
    }
    return this.#registry.metrics();
  }

  #describeUpstream(upstream: UpstreamHealth): void {
    const labels = { service: upstream.service, upstream: upstream.url };
    this.#upstreamReady.set(labels, Number(isServing(upstream)));
    if (upstream.sessionAgeSeconds !== null) this.#sessionAge.set(labels, upstream.sessionAgeSeconds);
    if (upstream.keyId) this.#keyInfo.set({ ...labels, key_id: upstream.keyId }, 1);
    if (upstream.keyExpiresAt) this.#keyExpiry.set(labels, timestamp(upstream.keyExpiresAt));
    for (const certificate of ['client', 'server'] as const) {
      const date = upstream[`${certificate}CertificateExpiresAt`];
      if (date) this.#certificateExpiry.set({ certificate, ...labels }, timestamp(date));
    }
  }

  /** A series that appears only with its first event hides that event from rate(), so these start at zero. */
  #startSeriesOf(listener: string): void {
    this.#active.set({ listener }, 0);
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

  #gauge(name: string, help: string, ...labels: string[]): Gauge {
    const gauge = new Gauge(this.#define(name, help, labels));
    this.#gauges.push(gauge);
    return gauge;
  }
}
