// Each alert rule, by promtool, on series that are made of two scrapes of a running proxy.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { expect, test } from 'vitest';
import { issueCertificate } from '../../scripts/lib/certificates.ts';
import { answer, reset } from '../../scripts/lib/faults.ts';
import { freePort } from '../../scripts/lib/ports.ts';
import { BEING_TRIED } from '../../src/shared/contracts/health.ts';
import { DAY_MS } from '../../src/shared/units.ts';
import { connectRaw, send, statusOf } from '../support/http.js';
import { startStore } from '../support/key-store.js';
import { needs } from '../support/needs.js';
import { ID, KEY, setLimits, startController, startProxy, startRegistry, tempFile, until } from '../support/world.js';

const RULES = resolve('docs/alerts.yml');
const MINUTES = 90;
const identity = issueCertificate(['127.0.0.1'], undefined, 400);

/** Prometheus adds `up`, `job` and `instance`. promtool's clock starts at zero, so dates are counted from now. */
async function scrape({ ops }, instance = 'mac-01') {
  const { text = '' } = await send(`${ops}/metrics`, { agent: false }).catch(() => ({}));
  const samples = [...`${text}up ${Number(text !== '')}`.matchAll(/^(\w+)(?:\{(.*)\})? (\S+)$/gm)];
  return new Map(
    samples.map(([, name, labels, value]) => [
      `${name}{job="anka-auth-proxy",instance="${instance}",${labels ?? ''}}`,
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

const settled = (proxy) =>
  until(() => {
    const { activeTransfers, upstreams } = proxy.sidecar.health();
    return activeTransfers === 0 && upstreams.every(({ pendingCredentials }) => pendingCredentials !== BEING_TRIED);
  });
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
    async ({ proxy, store }) => {
      store.put('unknown', KEY);
      await proxy.reload();
      await until(() => proxy.logged(/keeping the old/).length > 0);
    },
    'ReloadPending',
  ],
  RequestsFailing: [failing(/^POST .registry/, reset)],
  ServerErrors: [failing(/^POST .registry/, answer(500))],
  ServerRefuses: [failing(/^POST .registry/, answer(403, '{"status":"FAIL","message":"Forbidden"}'))],
  QueueRefused: [({ proxy }) => statusOf(`${proxy.queue}/api/v1/node`)],
  Overloaded: [
    async ({ proxy }) => {
      setLimits({ connectionsPerListener: 4 });
      // Connections are counted against a limit only once there is a crowd of them.
      for (let count = 0; count < 40; count++) await connectRaw(proxy.registry);
      await until(() => proxy.logged(/connections are open/).length > 0);
    },
  ],
  KeyCommandFailing: [
    async ({ proxy, store }) => {
      store.goDown();
      await proxy.reload();
      await until(() => proxy.upstream().keyCommandError);
    },
  ],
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

async function startNode() {
  const first = await startRegistry({ tls: identity, keysAreOpen: true });
  const second = await startRegistry({ tls: identity });
  first.auth.addKey(ID, KEY, [], 90 * DAY_MS);
  const controller = await startController();
  const [log, store] = [{ dropped: 0 }, startStore()];
  const settings = {
    ...store.settings,
    ANKA_PROXY_REGISTRY_URL: `${first.url},${second.url}`,
    ANKA_PROXY_PUSH_URL: `${first.url},${second.url}`,
    ANKA_PROXY_CONTROLLER_URL: controller.url,
    ANKA_PROXY_CA_FILE: tempFile(identity.cert),
    ANKA_PROXY_OUTAGE_GRACE: '0',
  };
  const proxy = await startProxy(settings, { droppedLogLines: () => log.dropped });
  await until(() => proxy.upstream(0).keyExpiresAt && proxy.upstream(1).state === 'ready');
  return { first, second, controller, proxy, log, store };
}

async function seriesDuring(cause, instance) {
  const node = await startNode();
  const before = await scrape(node.proxy, instance);
  await cause(node);
  await settled(node.proxy);
  return seriesOf(before, await scrape(node.proxy, instance));
}

/** promtool's verdict on whether `expr` gives one sample for each of these sets of labels, and no other. */
function judge(series, expr, labelSets) {
  const check = { expr, eval_time: `${MINUTES}m`, exp_samples: labelSets.map((labels) => ({ labels, value: 1 })) };
  const tests = [{ interval: '1m', input_series: series, promql_expr_test: [check] }];
  const file = tempFile(JSON.stringify({ rule_files: [RULES], tests }));
  return execFileSync('promtool', ['test', 'rules', file], { encoding: 'utf8' });
}

test.each(Object.entries(TROUBLES))('the alerts that fire for the trouble %s', async (name, [cause, ...others]) => {
  needs('promtool');
  const firing = [name, ...others].filter((each) => each !== 'none').map((each) => `{alertname="AnkaProxy${each}"}`);
  const expr = 'group by (alertname) (ALERTS{alertstate="firing"})';
  expect(judge(await seriesDuring(cause), expr, firing)).toContain('SUCCESS');
});

const movingTo = (id, expiresAt) => async (node) => {
  const { first, second, controller, proxy, store } = node;
  for (const { auth } of [first, second, controller]) auth.addKey(id, KEY, [], 90 * DAY_MS);
  store.put(id, KEY, expiresAt);
  await proxy.reload();
  await until(() => proxy.sidecar.health().upstreams.every(({ keyId }) => keyId === id));
  await ask(node);
};

/** By the start of a question in the manual: what makes its query find a node. */
const ANSWERS = {
  'Which nodes still use': movingTo('my-nodes', Date.now() + 90 * DAY_MS),
  'Whose key has an unknown expiry': movingTo('my-nodes-2'),
  'Whose requests does a server refuse': TROUBLES.ServerRefuses[0],
  'Where is the agent': TROUBLES.QueueRefused[0],
  'Where is the proxy overloaded': TROUBLES.Overloaded[0],
};

test.each(Object.entries(ANSWERS))("the manual's query finds the one node: %s", async (question, cause) => {
  needs('promtool');
  const [, query] = new RegExp(`^\\| ${question}.*?\\| \`(.*?)\``, 'm').exec(
    readFileSync('docs/monitoring.md', 'utf8'),
  );
  const healthy = await seriesDuring(movingTo('my-nodes-2', Date.now() + 90 * DAY_MS), 'mac-01');
  const troubled = await seriesDuring(cause, 'mac-02');
  const found = judge([...healthy, ...troubled], `group by (instance) (${query})`, ['{instance="mac-02"}']);
  expect(found).toContain('SUCCESS');
});

test("the manual's scrape configuration is valid", () => {
  needs('promtool');
  const [, yaml] = /```yaml\n(rule_files.*?)```/s.exec(readFileSync('docs/monitoring.md', 'utf8'));
  const file = tempFile(yaml.replace('alerts.yml', RULES));
  expect(execFileSync('promtool', ['check', 'config', file], { encoding: 'utf8' })).toMatch(/SUCCESS: 15 rules/);
});
