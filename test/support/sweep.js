// Stops a command before each of its steps in turn. After each, the service has to start, and the command to succeed.
import { spawn } from 'node:child_process';
import { appendFileSync, cpSync, existsSync, readdirSync, readFileSync, realpathSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'plist';
import { expect, onTestFinished, test } from 'vitest';
import { findAccount } from '../../src/system/accounts.ts';
import { fixedPorts, isReady, preloading, SHORT_KEYS } from './command.js';
import { gate, open, sha256 } from './http.js';
import { installed, prepare, ROOT_TOKEN } from './service.js';
import { ID, KEY, newKey, pem, tempFile, until } from './world.js';

/** A step is a call that changes the disk or launchd. Of the files of a program, only the first counts. */
const STOPPER = `
  const [fs, processes] = [require('node:fs'), require('node:child_process')];
  const { STOP_AT, STOP_BY } = process.env;
  const TAKES_SPACE = ['openSync', 'mkdirSync', 'symlinkSync', 'appendFileSync'];
  let [steps, inProgram] = [0, 0];
  const wrap = (module, name, isStep = () => true) => {
    const real = module[name];
    module[name] = (...args) => {
      const isCounted = isStep(...args) && !(/programs\\/.*dist/.test(args[0]) && ++inProgram > 2);
      if (isCounted && ++steps === Number(STOP_AT)) {
        fs.writeSync(2, 'STOPPED\\n');
        if (STOP_BY === 'SIGKILL') process.kill(process.pid, 'SIGKILL');
        if (STOP_BY === 'Ctrl-C') process.kill(0, 'SIGINT');
      }
      if (STOP_BY === 'a full disk' && steps >= Number(STOP_AT) && TAKES_SPACE.includes(name) && isStep(...args))
        throw Object.assign(new Error('ENOSPC: no space left on device'), { code: 'ENOSPC' });
      return real(...args);
    };
  };
  for (const name of ['renameSync', 'unlinkSync', 'symlinkSync', 'appendFileSync']) wrap(fs, name);
  wrap(fs, 'mkdirSync', (_, options) => !options?.recursive);
  wrap(fs, 'openSync', (_, flags) => flags === 'wx');
  for (const name of ['execFileSync', 'fork']) wrap(processes, name);
  wrap(processes, 'spawn', (path, args) => path === 'launchctl' && args[0] !== 'print');`;

/** As at boot, from the plist on disk, but on other ports. */
async function expectToStart(layout, ports) {
  const { ProgramArguments, UserName } = parse(readFileSync(layout.plist, 'utf8'));
  const { uid, gid } = (UserName && (await findAccount(UserName))) || {};
  const child = spawn(ProgramArguments[0], ProgramArguments.slice(1), { env: ports.env, cwd: '/', uid, gid });
  onTestFinished(() => child.kill('SIGKILL'));
  let errors = '';
  child.stderr.on('data', (text) => {
    errors += text;
  });
  await until(() => child.exitCode !== null || isReady(ports));
  expect(errors).toBe('');
  expect(child.exitCode).toBe(null);
  await new Promise((resolve) => child.once('exit', resolve).kill('SIGKILL'));
}

/** A download that ends when the service drains, or else when `finish` is called. Resolves with its hash. */
async function startTransfer({ registry, ports, health }) {
  const { released, release } = gate();
  registry.inject(/held/, (_, response) => response.write('first half') && released.then(() => response.end()), 1);
  const hash = open(`${ports.registry}/held`, { agent: false }).then(sha256);
  await until(async () => (await health()).activeTransfers > 0);
  const timer = setInterval(async () => (await isReady(ports)) || release(), 20);
  return () => {
    clearInterval(timer);
    release();
    return hash;
  };
}

/** `commandFor` prepares each round, and returns its arguments. */
export async function sweep(service, STOP_BY, commandFor) {
  const { run, list, health, layout, settings } = service;
  const [nodeArgs, spare] = [preloading(SHORT_KEYS + STOPPER), await fixedPorts()];
  const keys = () =>
    existsSync(layout.secrets) ? readdirSync(layout.secrets).filter((name) => /\.pem$/.test(name)) : [];
  const env = { ANKA_ROOT_TOKEN: ROOT_TOKEN };
  let step = 0;
  for (let wasStopped = true; wasStopped; ) {
    const args = await commandFor(++step);
    const [before, wasRunning] = [keys(), await isReady(service.ports)];
    const finishTransfer = wasRunning && (await startTransfer(service));
    const stopped = await run(args, { ...env, STOP_BY, STOP_AT: step }, { nodeArgs, detached: true });
    wasStopped = stopped.stderr.includes('STOPPED');
    if (wasRunning) {
      expect(await finishTransfer(), `step ${step}`).toBe(await sha256([Buffer.from('first half')]));
      await expect.poll(() => list().catch(() => {}), { message: `step ${step}` }).toBe(200);
    }
    if (existsSync(layout.plist)) await expectToStart(layout, spare);

    expect(await run(args, env), `step ${step}, after: ${stopped.stderr}`).toMatchObject({ code: 0 });
    expect(await list()).toBe(200);
    expect(keys()).toEqual(expect.arrayContaining(before));
    expect(settings()).toContain(`KEY_ID=${(await health()).upstreams[0].keyId}\n`);
    expect(readdirSync(layout.home).sort()).toEqual(['private', 'program', 'programs', 'service.json']);
  }
  expect(step).toBeGreaterThan(8);
}

export function sweepEachCommand(how) {
  /** Returns a function that gives the id and the file of the key that is not in use. */
  function twoKeys({ registry, settings }) {
    const next = newKey();
    registry.auth.addKey('next', next);
    const files = { [ID]: tempFile(pem(KEY)), next: tempFile(pem(next)) };
    return () => (settings().includes('KEY_ID=next') ? [ID, files[ID]] : ['next', files.next]);
  }

  test.each(['a link', 'a real folder'])(`an upgrade of %s, stopped by ${how}`, async (kind) => {
    const service = await installed();
    const [{ program }, otherKey] = [service.layout, twoKeys(service)];
    await sweep(service, how, (step) => {
      const folder = realpathSync(program);
      appendFileSync(join(folder, 'dist/serve.js'), '// An earlier version.\n');
      if (kind === 'a real folder') {
        rmSync(program);
        cpSync(folder, program, { recursive: true });
      }
      const [id, file] = otherKey();
      return [
        'install',
        '--user',
        '--key-id',
        id,
        '--key-file',
        file,
        '--set',
        `ANKA_PROXY_DRAIN_TIMEOUT=${60 + step}s`,
      ];
    });
  });

  test(`config set, stopped by ${how}`, async () => {
    const service = await installed();
    await sweep(service, how, (step) => {
      const key = newKey();
      service.registry.auth.addKey(`key-${step}`, key);
      return ['config', 'set', `ANKA_API_KEY_ID=key-${step}`, `ANKA_API_KEY_FILE=${tempFile(pem(key))}`];
    });
  });

  test(`rotate, stopped by ${how}`, async () => {
    await sweep(await installed(), how, (step) => ['rotate', '--id', `key-${step}`, '--ttl', '90d']);
  });

  test(`a first installation, stopped by ${how}`, async () => {
    const service = await prepare();
    const ports = Object.entries(service.ports.env).flatMap((pair) => ['--set', pair.join('=')]);
    await sweep(service, how, async () => {
      await service.run(['uninstall', '--user', '--purge']);
      return ['install', '--user', ...service.flags, ...ports];
    });
  });
}
