// Each test gets its own servers on free loopback ports, and they are stopped when it ends.
import { generateKeyPairSync } from 'node:crypto';
import { mkdtempSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { SandboxController, SandboxRegistry } from '../../scripts/lib/sandbox.ts';
import { createClock } from '../../src/daemon/clock.ts';
import { createLogger } from '../../src/daemon/observe/log.ts';
import { Sidecar } from '../../src/daemon/sidecar.ts';
import { call } from '../../src/demo/sandbox/client.ts';
import { LIMITS } from '../../src/shared/limits.ts';
import { loadSettings } from '../../src/shared/settings/settings.ts';

export const newKey = (modulusLength = 1024) => generateKeyPairSync('rsa', { modulusLength }).privateKey;
export const pem = (key) => key.export({ type: 'pkcs1', format: 'pem' });

export const KEY = newKey(2048);
export const ID = 'node-1';
export const KEY_ENV = { ANKA_API_KEY_ID: ID, ANKA_API_KEY_STRING: pem(KEY) };
export const ANY_PORTS = { ANKA_PROXY_REGISTRY_LISTEN: '0', ANKA_PROXY_QUEUE_LISTEN: '0', ANKA_PROXY_OPS_LISTEN: '0' };
/** A request that cannot be served fails at once. */
export const NO_GRACE = { ANKA_PROXY_OUTAGE_GRACE: '0' };

export function until(condition, timeout = 20_000) {
  return vi.waitUntil(condition, { timeout, interval: 10 });
}

/** The value of `read` once it has stopped growing. */
export async function plateau(read) {
  const seen = [];
  await until(() => seen.push(read()) > 10 && seen.at(-1) > 0 && seen.at(-1) === seen.at(-10));
  return seen.at(-1);
}

export function tempFolder(prefix = 'anka-test-') {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), prefix)));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export function tempFile(contents, mode = 0o600) {
  const path = join(tempFolder(), 'file');
  writeFileSync(path, contents, { mode });
  return path;
}

export async function startRegistry({ tls, ...auth } = {}) {
  const registry = await new SandboxRegistry(tls).start();
  onTestFinished(() => registry.dispose());
  Object.assign(registry.auth, auth).addKey(ID, KEY);
  return registry;
}

export async function startController(auth = {}) {
  const controller = await new SandboxController().start();
  onTestFinished(() => controller.stop());
  Object.assign(controller.auth, auth).addKey(ID, KEY);
  return controller;
}

/** Replaces a function of one of Node's own modules, also for those who have imported it, until the running test ends. */
export function replaceBuiltin(module, name, replacement) {
  const real = module[name];
  module[name] = replacement;
  syncBuiltinESMExports();
  onTestFinished(() => {
    module[name] = real;
    syncBuiltinESMExports();
  });
}

const USUAL_LIMITS = { ...LIMITS };

/** Changes limits for everything in this process, until the running test ends. */
export function setLimits(limits) {
  Object.assign(LIMITS, limits);
  onTestFinished(() => Object.assign(LIMITS, USUAL_LIMITS));
}

/** The real proxy, in this process. */
export async function startProxy(settings, { ready = true, limits, ...dependencies } = {}) {
  setLimits(limits);
  const env = { ...KEY_ENV, ...ANY_PORTS, ...settings };
  const lines = [];
  const log = createLogger(env.ANKA_PROXY_LOG_LEVEL ?? 'info', (line) => lines.push(JSON.parse(line)));
  const sidecar = new Sidecar(await loadSettings({ env }), { log, ...dependencies });
  await sidecar.start();
  onTestFinished(() => sidecar.stop());
  if (ready) await until(() => sidecar.health().ready);
  return {
    sidecar,
    ...sidecar.urls,
    lines,
    logged: (pattern) => lines.filter(({ msg }) => pattern.test(msg)),
    upstream: (index = 0) => sidecar.health().upstreams[index],
    reload: (changes) => sidecar.reload(() => loadSettings({ env: { ...env, ...changes } })),
  };
}

/** A registry, and a ready proxy in front of it. */
export async function startPair(settings = {}, { auth, ...options } = {}) {
  const registry = await startRegistry(auth);
  const proxy = await startProxy({ ANKA_PROXY_REGISTRY_URL: registry.url, ...settings }, options);
  return { registry, proxy, url: proxy.registry };
}

/** Two registries that both take writes, behind one proxy whose clock can be put forward. */
export async function startTwo(settings, options) {
  const [first, second] = [await startRegistry(), await startRegistry()];
  let shift = 0;
  const clock = createClock(undefined, () => Date.now() + shift);
  const both = `${first.url}, ${second.url}`;
  const proxy = await startProxy(
    { ANKA_PROXY_REGISTRY_URL: both, ANKA_PROXY_PUSH_URL: both, ...settings },
    { clock, ...options },
  );
  const bothReady = () => until(() => proxy.sidecar.health().upstreams.every(({ state }) => state === 'ready'));
  await bothReady();
  return {
    first,
    second,
    proxy,
    bothReady,
    url: proxy.registry,
    list: () => call(`${proxy.registry}/registry/vm`).then(({ status }) => status),
    counts: () => [first, second].map((registry) => forwardedTo(registry).length),
    skipAhead: (ms) => {
      shift += ms;
    },
  };
}

/** What a server got from clients, without the proxy's own handshakes and probes. */
export function forwardedTo(server) {
  return server.requests.filter(({ headers }) => !headers['user-agent']?.startsWith('anka-auth-proxy/'));
}
