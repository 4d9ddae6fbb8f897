import { generateKeyPairSync } from 'node:crypto';
import { loadSettings } from '../config/settings.ts';
import { messageOf } from '../failure.ts';
import { awaitReady } from '../ops/health-client.ts';
import { createLogger } from '../ops/log.ts';
import { SandboxController } from '../sandbox/controller.ts';
import { SandboxRegistry } from '../sandbox/registry.ts';
import { type Progress, type Stage, tour } from '../sandbox/tour.ts';
import { Sidecar } from '../sidecar.ts';
import { formatDuration } from '../units.ts';
import { paint, print, say, wrap } from './output.ts';
import { EXIT } from './shared.ts';

const SESSION_TTL_MS = 2000;

export async function run({ keep }: { keep?: boolean }): Promise<number> {
  const stage = await setUp();
  const { registry, controller, sidecar } = stage;
  let isOver = false;
  const interrupted = new Promise((resolve) => process.once('SIGINT', resolve).once('SIGTERM', resolve));
  say(
    `A simulated Anka registry and controller (not the real ones), with sessions of ${formatDuration(SESSION_TTL_MS)}:`,
  );
  print(`  registry    ${registry.url}, behind the proxy at ${sidecar.urls.registry}`);
  print(`  controller  ${controller.url}, behind the proxy at ${sidecar.urls.queue}\n`);

  try {
    const passed = await Promise.race([showTour(stage, () => isOver), interrupted.then(() => false)]);
    if (passed && keep) {
      suggestCommands(stage);
      await interrupted;
    }
    return passed ? EXIT.ok : EXIT.failed;
  } finally {
    isOver = true;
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
  await awaitReady(async () => sidecar.health(), 5000);
  return { registry, controller, sidecar };
}

async function showTour(stage: Stage, isOver: () => boolean): Promise<boolean> {
  for (const [title, step] of tour(stage, progressBar())) {
    if (isOver()) return false;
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
  const steps = process.stdout.isTTY ? 40 : 4;
  let shown = 0;
  return (done, total) => {
    const step = Math.floor((steps * done) / total);
    if (step === shown) return;
    shown = step;
    const bar = `      [${'#'.repeat((40 * step) / steps).padEnd(40)}] ${Math.floor((100 * step) / steps)}%`;
    if (step > 0) process.stdout.write(process.stdout.isTTY && step < steps ? `${bar}\r` : `${bar}\n`);
  };
}

function suggestCommands({ registry, sidecar: { urls } }: Stage): void {
  print(`
Both stay up until Ctrl-C. The routes under /registry/sandbox/ are invented;
Anka's own are not published. Try:
  curl ${registry.url}/registry/vm
  curl ${urls.registry}/registry/vm
  curl -T /bin/ls ${urls.registry}/registry/sandbox/layers/mine
  curl -s ${urls.registry}/registry/sandbox/layers/mine | shasum
  curl ${urls.queue}/api/v1/vm
  curl ${urls.ops}/health`);
}
