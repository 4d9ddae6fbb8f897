import { generateKeyPairSync } from 'node:crypto';
import type { Command } from 'commander';
import { awaitReady } from '../admin/health-client.ts';
import { createLogger } from '../daemon/observe/log.ts';
import { Sidecar } from '../daemon/sidecar.ts';
import { messageOf } from '../shared/failure.ts';
import { loadSettings } from '../shared/settings/settings.ts';
import { EXIT } from '../shared/terminal/inputs.ts';
import { paint, print, say, wrap } from '../shared/terminal/output.ts';
import { command } from '../shared/terminal/program.ts';
import { formatDuration } from '../shared/units.ts';
import { SandboxController } from './sandbox/controller.ts';
import { SandboxRegistry } from './sandbox/registry.ts';
import { type Progress, type Stage, tour } from './tour.ts';

const SESSION_TTL_MS = 2000;
const READY_MS = 5000;
const BAR_WIDTH = 40;
const ACCESS_NOTE =
  'Access is as by default: anyone pulls, administrators push, and only root deletes or uses the queue. ' +
  "The proxy's own account counts as root, and here that is yours.";

export function defineDemo(program: Command): void {
  const demo = command(program, 'demo', 'push and pull through the proxy, against a built-in sandbox', run);
  demo.option('--keep', 'leave the proxy and the sandbox running');
}

async function run({ keep }: { keep?: boolean }): Promise<number> {
  const stage = await setUp();
  const { registry, controller, sidecar } = stage;
  const ending = new AbortController();
  const interrupted = new Promise((resolve) => process.once('SIGINT', resolve).once('SIGTERM', resolve));
  print(`A simulated Anka (not the real one), with sessions of ${formatDuration(SESSION_TTL_MS)}:`);
  print(`  registry    ${registry.url}, behind the proxy at ${sidecar.urls.registry}`);
  print(`  controller  ${controller.url}, behind the proxy at ${sidecar.urls.queue}`);
  say(ACCESS_NOTE);
  print();

  try {
    const passed = await Promise.race([showTour(stage, ending.signal), interrupted.then(() => false)]);
    if (passed && keep) {
      suggestCommands(stage);
      await interrupted;
    }
    return passed ? EXIT.ok : EXIT.failed;
  } finally {
    ending.abort();
    await sidecar.stop();
    await Promise.all([registry.dispose(), controller.stop()]);
  }
}

async function setUp(): Promise<Stage> {
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  const [registry, controller] = await Promise.all([new SandboxRegistry().start(), new SandboxController().start()]);
  for (const { auth } of [registry, controller]) {
    auth.addKey('demo', privateKey);
    auth.sessionTtlMs = SESSION_TTL_MS;
  }
  const env = {
    ANKA_PROXY_REGISTRY_URL: registry.url,
    ANKA_PROXY_CONTROLLER_URL: controller.url,
    ANKA_API_KEY_ID: 'demo',
    ANKA_API_KEY_STRING: privateKey.export({ type: 'pkcs1', format: 'der' }).toString('base64'),
    ANKA_API_KEYS_SESSION_TTL: `${SESSION_TTL_MS}ms`,
    ANKA_PROXY_REGISTRY_LISTEN: '0',
    ANKA_PROXY_QUEUE_LISTEN: '0',
    ANKA_PROXY_OPS_LISTEN: '0',
  };
  const sidecar = new Sidecar(await loadSettings({ env }), { log: createLogger('silent', () => {}) });
  await sidecar.start();
  await awaitReady(async () => sidecar.health(), READY_MS);
  return { registry, controller, sidecar };
}

async function showTour(stage: Stage, ending: AbortSignal): Promise<boolean> {
  for (const [title, step] of tour(stage, progressBar())) {
    if (ending.aborted) return false;
    print(title);
    const startedAt = performance.now();
    try {
      const result = await step();
      const time = paint('dim', `(${formatDuration(performance.now() - startedAt)})`);
      print(wrap(`${result} ${time}`, `  ${paint('green', 'ok')}  `));
    } catch (error) {
      print(wrap(messageOf(error), `  ${paint('red', 'FAILED')}  `));
      return false;
    }
  }
  print('\nEvery step passed.');
  return true;
}

/** Redraws one line on a terminal, and prints a line for each quarter elsewhere. */
function progressBar(): Progress {
  const { isTTY } = process.stdout;
  const steps = isTTY ? BAR_WIDTH : 4;
  let shownStep = 0;
  return (done, total) => {
    const step = Math.floor((steps * done) / total);
    if (step === shownStep) return;
    shownStep = step;
    if (step === 0) return;
    const bar = '#'.repeat((BAR_WIDTH * step) / steps).padEnd(BAR_WIDTH);
    const percent = Math.floor((100 * step) / steps);
    const willBeRedrawn = isTTY && step < steps;
    process.stdout.write(`      [${bar}] ${percent}%${willBeRedrawn ? '\r' : '\n'}`);
  };
}

function suggestCommands({ registry, sidecar: { urls } }: Stage): void {
  print(`
Both stay up until Ctrl-C. The routes under /registry/sandbox/ are invented;
Anka's own are not published. Try:
  curl ${registry.url}/registry/vm
  curl ${urls.registry}/registry/vm
  curl -T /bin/ls ${urls.registry}/registry/sandbox/layers/mine
  curl -s ${urls.registry}/registry/sandbox/layers/mine | shasum -a 256
  curl ${urls.queue}/api/v1/vm
  curl ${urls.ops}/health`);
}
