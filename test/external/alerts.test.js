// Each alert rule, by promtool, on series that are made of two scrapes of a running proxy.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { expect, test } from 'vitest';
import { issueCertificate } from '../../scripts/lib/certificates.ts';
import { answer, reset } from '../../scripts/lib/faults.ts';
import { freePort } from '../../scripts/lib/ports.ts';
import { DAY_MS } from '../../src/shared/units.ts';
import { send, statusOf } from '../support/http.js';
import { needs } from '../support/needs.js';
import { ID, KEY, startProxy, startRegistry, tempFile, until } from '../support/world.js';

const RULES = resolve('docs/alerts.yml');
const MINUTES = 90;
const identity = issueCertificate(['127.0.0.1'], undefined, 400);

/** Prometheus adds `up`, `job` and `instance`. promtool's clock starts at zero, so dates are counted from now. */
async function scrape({ ops }) {
  const { text = '' } = await send(`${ops}/metrics`, { agent: false }).catch(() => ({}));
  const samples = [...`${text}up ${Number(text !== '')}`.matchAll(/^(\w+)(?:\{(.*)\})? (\S+)$/gm)];
  return new Map(
    samples.map(([, name, labels, value]) => [
      `${name}{job="anka-auth-proxy",instance="mac-01",${labels ?? ''}}`,
      Number(value) - (name.endsWith('timestamp_seconds') ? Math.round(Date.now() / 1000) : 0),
    ]),
  );
}

/** What happened between the scrapes goes on happening each minute. */
function seriesOf(before, after) {
  return [...after].map(([series, value]) => {
    const step = /_total\{/.test(series) ? value - (before.get(series) ?? 0) : 0;
    return { series, values: `${value}+${step}x${MINUTES}` };
  });
}

const settled = (proxy) => until(() => proxy.sidecar.health().activeTransfers === 0);
const ask = ({ proxy }) => statusOf(`${proxy.registry}/registry/vm`, { method: 'POST' });
const failing = (pattern, fault) => async (world) => {
  world.first.inject(pattern, fault);
  await ask(world);
};

/** By the alert that it should raise. Every other alert has to be silent, unless it is listed after it. */
const TROUBLES = {
  none: [ask],
  Down: [({ proxy }) => proxy.sidecar.stop()],
  NotReady: [
    (world) => Promise.all([world.first.stop(), world.second.stop()]).then(() => ask(world)),
    'RequestsFailing',
  ],
  UpstreamDown: [(world) => world.first.stop().then(() => statusOf(`${world.proxy.registry}/registry/vm`))],
  HandshakesFailing: [
    async ({ proxy }) => {
      await proxy.reload({ ANKA_API_KEY_ID: 'unknown' });
      await until(() => proxy.logged(/keeping the old/).length > 0);
    },
    'ReloadPending',
  ],
  RequestsFailing: [failing(/^POST .registry/, reset)],
  ServerErrors: [failing(/^POST .registry/, answer(500))],
  ReloadPending: [({ proxy }) => proxy.reload({ ANKA_PROXY_LOG_LEVEL: 'loud' })],
  RestartPending: [async ({ proxy }) => proxy.reload({ ANKA_PROXY_OPS_LISTEN: String(await freePort()) })],
  KeyExpiring: [
    async ({ first, proxy }) => {
      first.auth.addKey(ID, KEY, [], 2 * DAY_MS);
      await proxy.reload({ ANKA_API_KEYS_SESSION_TTL: '4m' });
      await until(() => proxy.logged(/key .* expires/).length > 0);
    },
  ],
  CertificateExpiring: [
    async ({ proxy }) => {
      const { cert, key } = issueCertificate(['node'], undefined, 2);
      await proxy.reload({ ANKA_PROXY_CERT_FILE: tempFile(cert + key) });
      await until(() => proxy.logged(/certificate expires/).length > 0);
    },
  ],
  LogDropping: [({ log }) => log.dropped++],
};

test('every rule has a trouble that raises it', () => {
  const names = readFileSync(RULES, 'utf8').match(/(?<=alert: AnkaProxy)\w+/g);
  expect(new Set(['none', ...names])).toEqual(new Set(Object.keys(TROUBLES)));
});

test.each(Object.entries(TROUBLES))('the alerts that fire for the trouble %s', async (name, [cause, ...others]) => {
  needs('promtool');
  const first = await startRegistry({ tls: identity, keysAreOpen: true });
  const second = await startRegistry({ tls: identity });
  first.auth.addKey(ID, KEY, [], 90 * DAY_MS);
  const log = { dropped: 0 };
  const settings = {
    ANKA_PROXY_REGISTRY_URL: `${first.url},${second.url}`,
    ANKA_PROXY_CA_FILE: tempFile(identity.cert),
    ANKA_PROXY_OUTAGE_GRACE: '0',
  };
  const proxy = await startProxy(settings, { droppedLogLines: () => log.dropped });
  await until(() => proxy.upstream(0).keyExpiresAt && proxy.upstream(1).state === 'ready');
  const before = await scrape(proxy);
  await cause({ first, second, proxy, log });
  await settled(proxy);

  const firing = [name, ...others].filter((each) => each !== 'none');
  const expected = firing.map((each) => ({ labels: `{alertname="AnkaProxy${each}"}`, value: 1 }));
  const check = {
    expr: 'group by (alertname) (ALERTS{alertstate="firing"})',
    eval_time: `${MINUTES}m`,
    exp_samples: expected,
  };
  const tests = [{ interval: '1m', input_series: seriesOf(before, await scrape(proxy)), promql_expr_test: [check] }];
  const file = tempFile(JSON.stringify({ rule_files: [RULES], tests }));
  expect(execFileSync('promtool', ['test', 'rules', file], { encoding: 'utf8' })).toContain('SUCCESS');
});

test("the manual's scrape configuration is valid", () => {
  needs('promtool');
  const [, yaml] = /```yaml\n(rule_files.*?)```/s.exec(readFileSync('docs/monitoring.md', 'utf8'));
  const file = tempFile(yaml.replace('alerts.yml', RULES));
  expect(execFileSync('promtool', ['check', 'config', file], { encoding: 'utf8' })).toMatch(/SUCCESS: 11 rules/);
});
