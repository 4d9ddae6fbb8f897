// Stands in for launchd and for the service's process. It starts the real proxy, in this process, as the plist says.
import { appendFileSync, existsSync, readFileSync, realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { onTestFinished, vi } from 'vitest';
import { LaunchdJob } from '../../src/admin/service/launchd/launchctl.ts';
import { commandIn } from '../../src/admin/service/launchd/plist.ts';
import { createLogger } from '../../src/daemon/observe/log.ts';
import { OwnInstallation } from '../../src/daemon/own-installation.ts';
import { Reloader } from '../../src/daemon/reload.ts';
import { Sidecar } from '../../src/daemon/sidecar.ts';
import { KeyCredential } from '../../src/shared/auth/credential.ts';
import { LABEL } from '../../src/shared/installation/layout.ts';
import { loadSettings } from '../../src/shared/settings/settings.ts';
import { until } from './world.js';

const TARGET = `gui/${process.getuid()}/${LABEL}`;
let lastPid = 0;

/** The service shows the settings that it was given, but no server knows its key. */
function withoutLogin(settings) {
  const services = settings.services.map((each) => ({
    ...each,
    credential: new KeyCredential({ ...each.credential.loaded, id: 'flawed' }),
  }));
  return { ...settings, services };
}

export class SimulatedLaunchd {
  /** The verbs that commands have used, but for `print`. */
  calls = [];
  /** The service's log. */
  lines = [];
  bootstrapFails = false;
  beforeCall = () => {};
  #layout;
  #isLoaded = false;
  #process;
  #lastExit;

  constructor(layout) {
    this.#layout = layout;
    const methods = {
      sessionType: async () => 'Aqua',
      inspect: async () => this.job,
      hangUp: async () => {
        this.#record('kill');
        this.hangUp();
      },
      stop: async (withinMs) => {
        this.#record('bootout');
        await this.bootout(withinMs);
      },
      restart: async (withinMs) => {
        this.#record(this.#isLoaded ? 'bootout' : 'bootstrap');
        await this.bootout(withinMs);
        if (this.bootstrapFails) throw new Error('launchctl bootstrap failed');
        await this.#load();
      },
    };
    const spies = Object.entries(methods).map(([name, act]) =>
      vi.spyOn(LaunchdJob.prototype, name).mockImplementation(act),
    );
    onTestFinished(async () => {
      for (const spy of spies) spy.mockRestore();
      await this.bootout();
    });
  }

  get job() {
    if (!this.#isLoaded) return undefined;
    const pid = this.#process?.pid;
    return { target: TARGET, state: pid ? 'running' : 'spawn scheduled', pid, lastExit: this.#lastExit };
  }

  /** Undefined unless the service runs. */
  get health() {
    return this.#process?.sidecar.health();
  }

  hangUp() {
    this.#process.reloader.request('settings');
  }

  async bootout(drainMs = 0) {
    const { sidecar, reloader } = this.#process ?? {};
    if (sidecar && drainMs > 0) await Promise.race([sidecar.drain(), sleep(drainMs, undefined, { ref: false })]);
    await reloader?.stop();
    await sidecar?.stop();
    this.#process = undefined;
    this.#isLoaded = false;
  }

  /** Resolves once the service, if there is one, has tried each server. */
  async reboot() {
    await this.bootout();
    if (existsSync(this.#layout.plist)) await this.#load();
    await this.settled();
  }

  settled() {
    const isTried = ({ state, pendingCredentials }) => state !== 'starting' && !/being tried/.test(pendingCredentials);
    return until(() => (this.health?.upstreams ?? []).every(isTried));
  }

  /** Throws unless the plist on disk names a program and settings with which the service can start. */
  async readJob() {
    const [, entry, , , file] = commandIn(readFileSync(this.#layout.plist, 'utf8'));
    const program = realpathSync(dirname(dirname(entry)));
    const sources = { file, env: {} };
    return {
      program,
      flaw: readFileSync(join(program, 'dist/serve.js'), 'utf8'),
      sources,
      settings: await loadSettings(sources),
    };
  }

  #record(verb) {
    this.beforeCall(verb);
    this.calls.push(verb);
  }

  #log(line) {
    const { logFile } = this.#layout;
    this.lines.push(JSON.parse(line));
    if (existsSync(dirname(logFile))) appendFileSync(logFile, line);
  }

  async #load() {
    this.#isLoaded = true;
    this.#lastExit = undefined;
    this.#process = await this.#spawn().catch(() => {
      this.#lastExit = '3';
    });
  }

  async #spawn() {
    const { program, flaw, sources, settings } = await this.readJob();
    if (flaw === 'crashes') throw new Error('crashed');
    const asRun = flaw === 'passes its trial, but cannot log in' ? withoutLogin : (same) => same;
    const log = createLogger('info', (line) => this.#log(line));
    const sidecar = new Sidecar(asRun(settings), { log, installation: OwnInstallation.ofProgram(program) });
    const pid = ++lastPid;
    sidecar.health = () => ({ ...Sidecar.prototype.health.call(sidecar), pid });
    sidecar.reload = (load, what) => Sidecar.prototype.reload.call(sidecar, () => load().then(asRun), what);
    await sidecar.start();
    return { pid, sidecar, reloader: new Reloader(sidecar, sources) };
  }
}
