// Stops a command before each of its steps in turn. Then it runs the command again, and checks the node.
import { spawn } from 'node:child_process';
import {
  appendFileSync,
  cpSync,
  existsSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  realpathSync,
  rmSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { parse } from 'plist';
import { expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../scripts/lib/ports.ts';
import { endProcess } from '../../scripts/lib/programs.ts';
import { keptAt, stagedAt } from '../../src/admin/service/installed/undo.ts';
import { findAccount } from '../../src/shared/os/accounts.ts';
import { fixedPorts, isReady, preloading, SHORT_KEYS } from './command.js';
import { History } from './history.js';
import { gate, open, sha256, statusOf } from './http.js';
import { editSettings, installed, prepare, ROOT_TOKEN, reboot, release, settled, snapshot } from './service.js';
import { ID, KEY, newKey, pem, tempFile, until } from './world.js';

/**
 * A step is a call that changes the disk or launchd. Copying a program's files takes many like calls, of which only the
 * first two count. A full disk stops only the steps that take space. Until the command listens for Ctrl-C, that acts
 * like a kill, so only the first of those steps is tried with it.
 */
const STOPPER = `
  const fs = require('node:fs');
  const processes = require('node:child_process');
  const { STOP_AT, STOP_BY } = process.env;
  const TAKES_SPACE = ['openSync', 'mkdirSync', 'symlinkSync', 'appendFileSync'];
  let steps = 0;
  let inProgram = 0;
  const canStop = (name) => {
    if (STOP_BY === 'a full disk') return TAKES_SPACE.includes(name);
    return STOP_BY === 'SIGKILL' || steps === 0 || process.listenerCount('SIGINT') > 0;
  };
  const wrap = (module, name, isStep = () => true) => {
    const real = module[name];
    module[name] = (...args) => {
      if (!isStep(...args) || !canStop(name)) return real(...args);
      const isCounted = !(/programs\\/.*dist/.test(args[0]) && ++inProgram > 2);
      if (isCounted && ++steps === Number(STOP_AT)) {
        fs.writeSync(2, 'STOPPED\\n');
        if (STOP_BY === 'SIGKILL') process.kill(process.pid, 'SIGKILL');
        if (STOP_BY === 'Ctrl-C') process.kill(0, 'SIGINT');
      }
      if (STOP_BY === 'a full disk' && steps >= Number(STOP_AT))
        throw Object.assign(new Error('ENOSPC: no space left on device'), { code: 'ENOSPC' });
      return real(...args);
    };
  };
  for (const name of ['renameSync', 'unlinkSync', 'symlinkSync', 'appendFileSync']) wrap(fs, name);
  wrap(fs, 'mkdirSync', (_, options) => !options?.recursive);
  wrap(fs, 'openSync', (_, flags) => flags === 'wx');
  for (const name of ['execFileSync', 'fork']) wrap(processes, name);
  wrap(processes, 'spawn', (path, args) => path === 'launchctl' && args[0] !== 'print');`;

const TIDY_HOME = ['private', 'program', 'programs', 'service.json'];

/** The one point at which the service cannot start until the command is run again: `program` or the account is half changed. */
function isReplacingFolder({ program, logFile, plist }) {
  const isChangingAccount = existsSync(keptAt(dirname(logFile))) && existsSync(stagedAt(plist));
  return isChangingAccount || (existsSync(keptAt(program)) && !existsSync(program));
}

/** As at boot, from the plist on disk, but on other ports. */
async function expectToStart(layout, route = '/readyz') {
  const ports = await fixedPorts();
  const { ProgramArguments, UserName } = parse(readFileSync(layout.plist, 'utf8'));
  const { uid, gid } = (UserName && (await findAccount(UserName))) || {};
  const child = spawn(ProgramArguments[0], ProgramArguments.slice(1), { env: ports.env, cwd: '/', uid, gid });
  onTestFinished(() => endProcess(child));
  let errors = '';
  child.stderr.on('data', (text) => {
    errors += text;
  });
  await until(
    () =>
      child.exitCode !== null ||
      statusOf(ports.ops + route).then(
        (status) => status === 200,
        () => false,
      ),
  );
  expect(errors).toBe('');
  expect(child.exitCode).toBe(null);
  await endProcess(child);
}

/** A history whose commands are the built ones, and whose kills are real. */
export async function historyOfBuiltCommand() {
  const mac = await installed();
  const nodeArgs = preloading(SHORT_KEYS + STOPPER);
  const run = (args, env, { killAt = Number.MAX_SAFE_INTEGER, ...options }) =>
    mac.run(args, { ...env, STOP_BY: 'SIGKILL', STOP_AT: killAt }, { ...options, nodeArgs });
  const controls = {
    run,
    reboot: () => reboot(mac),
    settled: () => settled(mac),
    canStart: () => expectToStart(mac.layout, '/livez').then(() => true),
    isProgramFlawed: () => false,
  };
  return History.of({ ...mac, ...controls }, release);
}

/** A download that ends when the service drains, or else when `finish` is called. Resolves with its hash. */
async function startTransfer({ registry, ports, health }) {
  const { released, release: finish } = gate();
  const answerInHalves = async (_, response) => {
    response.write('first half, ');
    await released;
    response.end('second half');
  };
  registry.inject(/held/, answerInHalves, 1);
  const hash = open(`${ports.registry}/held`, { agent: false }).then(sha256);
  await until(async () => (await health()).activeTransfers > 0);
  const timer = setInterval(async () => (await isReady(ports)) || finish(), 20);
  return () => {
    clearInterval(timer);
    finish();
    return hash;
  };
}

/** For a change that is good. `commandFor` prepares each round, and returns its arguments. */
export async function sweep(service, STOP_BY, commandFor) {
  const { run, list, health, layout, settings } = service;
  const nodeArgs = preloading(SHORT_KEYS + STOPPER);
  const keys = () =>
    existsSync(layout.privateDir) ? readdirSync(layout.privateDir).filter((name) => /\.pem$/.test(name)) : [];
  const env = { ANKA_ROOT_TOKEN: ROOT_TOKEN };
  let step = 0;
  for (let wasStopped = true; wasStopped; ) {
    const args = await commandFor(++step);
    const before = keys();
    const wasRunning = await isReady(service.ports);
    const finishTransfer = wasRunning && (await startTransfer(service));
    const stopped = await run(args, { ...env, STOP_BY, STOP_AT: step }, { nodeArgs, detached: true });
    wasStopped = stopped.stderr.includes('STOPPED');
    if (!wasStopped) expect(stopped.code, stopped.stderr).toBe(0);
    if (wasRunning) {
      expect(await finishTransfer(), `step ${step}`).toBe(await sha256([Buffer.from('first half, second half')]));
      await expect.poll(() => list().catch(() => {}), { message: `step ${step}` }).toBe(200);
    }
    if (existsSync(layout.plist) && !isReplacingFolder(layout)) await expectToStart(layout);

    expect(await run(args, env), `step ${step}, after: ${stopped.stderr}`).toMatchObject({ code: 0 });
    expect(await list()).toBe(200);
    expect(keys()).toEqual(expect.arrayContaining(before));
    expect(settings()).toContain(`KEY_ID=${(await health()).upstreams[0].keyId}\n`);
    expect(readdirSync(layout.home).sort()).toEqual(TIDY_HOME);
  }
  // A reload has few steps at which Ctrl-C differs from a kill.
  expect(step).toBeGreaterThan(STOP_BY === 'Ctrl-C' ? 2 : 4);
}

/** Returns a function that gives the id and the file of the key that is not in use. */
function twoKeys({ registry, settings }) {
  const next = newKey();
  registry.auth.addKey('next', next);
  const files = { [ID]: tempFile(pem(KEY)), next: tempFile(pem(next)) };
  return () => (settings().includes('KEY_ID=next') ? [ID, files[ID]] : ['next', files.next]);
}

/** `kind` says what `program` is before the upgrade: 'a link' or 'a real folder'. */
export function sweepUpgrade(how, kind) {
  test(`an upgrade of ${kind}, stopped by ${how}`, async () => {
    const service = await installed();
    const { program } = service.layout;
    const otherKey = twoKeys(service);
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
}

export function sweepOtherCommands(how) {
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

/** For a change that is bad. Run again, it has to fail, and to leave the node serving as it was. */
async function sweepBad(service, STOP_BY, args, options = {}) {
  const { run, list, layout } = service;
  const nodeArgs = preloading(STOPPER);
  const before = snapshot(layout);
  const program = readlinkSync(layout.program);
  let step = 0;
  for (let wasStopped = true; wasStopped; ) {
    const stopped = await run(args, { STOP_BY, STOP_AT: ++step }, { ...options, nodeArgs, detached: true });
    wasStopped = stopped.stderr.includes('STOPPED');
    const when = `step ${step}, after: ${stopped.stderr}`;
    expect(stopped.code, when).not.toBe(0);

    expect(await run(args, {}, options), when).toMatchObject({ code: 1 });
    expect(await list(), when).toBe(200);
    expect(snapshot(layout), when).toEqual(before);
    expect(readlinkSync(layout.program), when).toBe(program);
    expect(readdirSync(layout.programs), when).toHaveLength(1);
  }
  return step;
}

export function sweepBadVersion(how, flaw) {
  test(`an upgrade to a version that ${flaw}, stopped by ${how}`, async () => {
    // A crash ends the wait by itself, while a service that cannot log in uses all of it.
    const args = ['install', '--user', '--wait', flaw === 'crashes' ? '30s' : '100ms'];
    expect(await sweepBad(await installed(), how, args, release(flaw))).toBeGreaterThan(1);
  });
}

export function sweepBadSettings(how) {
  const mistakes = {
    'a wrong key': async () => `ANKA_API_KEY_FILE=${tempFile(pem(newKey()))}`,
    'a wrong URL': async () => `ANKA_PROXY_REGISTRY_URL=http://127.0.0.1:${await freePort()}`,
  };
  for (const [name, assignment] of Object.entries(mistakes)) {
    test(`config set with ${name}, stopped by ${how}`, async () => {
      expect(await sweepBad(await installed(), how, ['config', 'set', await assignment()])).toBeGreaterThan(1);
    });

    test(`an upgrade over a placed file with ${name}, stopped by ${how}`, async () => {
      const service = await installed();
      editSettings(service.layout, await assignment());
      expect(await sweepBad(service, how, ['install', '--user'], release())).toBeGreaterThan(1);
    });
  }
}
