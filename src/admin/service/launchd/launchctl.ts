import { fork } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf } from '../../../shared/failure.ts';
import { LABEL, type Layout } from '../../../shared/installation/layout.ts';
import { LIMITS, SECOND } from '../../../shared/limits.ts';
import { readText } from '../../../shared/os/files.ts';
import { claim } from '../../../shared/os/lock.ts';
import { asRoot } from '../../../shared/os/rights.ts';
import { runProgram } from '../../../shared/os/tools.ts';
import { Problem } from '../../../shared/problem.ts';
import { type SessionType, sessionTypesIn } from './plist.ts';

/** `bootout` may wait for the job, which has a limit of its own on top. */
const LAUNCHCTL_MS = 30 * SECOND;

export class NoLaunchd extends Problem<'no-launchd'> {
  constructor() {
    super('no-launchd', 'there is no launchctl here, so this is not a Mac', '--no-start only writes the files');
  }
}

export interface JobState {
  target: string;
  state?: string;
  lastExit?: string;
  /** Such as `Killed: 9`. launchd shows it in place of the exit code. */
  lastSignal?: string;
  pid?: number;
}

/** What relaunch.ts is sent. */
export interface Relaunch {
  layout: Layout;
  domain: string;
  stopWithinMs: number;
}

/** What relaunch.ts answers. */
export interface RelaunchResult {
  failure?: Pick<Problem, 'code' | 'problem' | 'remedy'>;
}

const BOOTSTRAP_TRIES = 10;
const IO_ERROR = 5;

const SYSTEM_LAUNCHCTL = '/bin/launchctl';

/** `sudo` keeps the caller's PATH, which may begin with a folder that any program of that user can write. */
const launchctlPath = () => (existsSync(SYSTEM_LAUNCHCTL) ? SYSTEM_LAUNCHCTL : 'launchctl');

async function launchctl(args: string[], moreMs = 0, tries = 3): Promise<{ status: number; output: string }> {
  try {
    const { status, output, errors } = await asRoot(() => runProgram(launchctlPath(), args, LAUNCHCTL_MS + moreMs));
    return { status, output: `${output}${errors}`.trim() };
  } catch (error) {
    // A signal that was meant for the whole command may have hit it.
    if (codeOf(error) === 'ended' && tries > 1) return launchctl(args, moreMs, tries - 1);
    if (codeOf(error) !== 'ENOENT') throw error;
    throw new NoLaunchd();
  }
}

/** Our job in launchd. */
export class LaunchdJob {
  readonly #layout: Layout;
  readonly #domainOf: Record<SessionType, string>;

  constructor(layout: Layout) {
    const uid = process.getuid?.();
    this.#layout = layout;
    this.#domainOf = { Aqua: `gui/${uid}`, Background: `user/${uid}` };
  }

  /** An account that is logged in only over SSH has no GUI domain. */
  async sessionType(): Promise<SessionType> {
    return (await launchctl(['print', this.#domainOf.Aqua])).status === 0 ? 'Aqua' : 'Background';
  }

  /** Undefined if it is not loaded. Apple does not promise the format of `print`, so its fields may be missing. */
  async inspect(): Promise<JobState | undefined> {
    for (const domain of this.#layout.kind === 'daemon' ? ['system'] : Object.values(this.#domainOf)) {
      const target = `${domain}/${LABEL}`;
      const { status, output } = await launchctl(['print', target]);
      if (status !== 0) continue;
      const field = (name: string) => new RegExp(`^\\s*${name} = (.*)$`, 'm').exec(output)?.[1];
      return {
        target,
        state: field('state'),
        lastExit: field('last exit code'),
        lastSignal: field('last terminating signal'),
        pid: Number(field('pid')) || undefined,
      };
    }
    return undefined;
  }

  /** Sends SIGHUP to the process that launchd names. The id in health could come from anyone who holds that port. */
  async hangUp(): Promise<void> {
    const { target = LABEL, pid } = (await this.inspect()) ?? {};
    const { status, output } = await launchctl(['kill', 'SIGHUP', target]);
    if (status === 0) return;
    if (!pid) throw new Problem('not-signalled', `launchctl kill failed: ${output}`);
    asRoot(() => process.kill(pid, 'SIGHUP'));
  }

  /**
   * Unloads the job if it is loaded, and loads it from the plist. A process of its own does that, so that the job does
   * not stay unloaded when this one is killed during the drain.
   */
  async restart(stopWithinMs: number): Promise<void> {
    const order: Relaunch = { layout: this.#layout, domain: await this.#domain(), stopWithinMs };
    // The build is flat: this code is in a file directly under dist/.
    const path = join(import.meta.dirname, 'relaunch.js');
    const helper = asRoot(() => fork(path, { detached: true, stdio: 'ignore', execArgv: [], cwd: '/' }));
    const ended = once(helper, 'disconnect');
    let result: RelaunchResult = { failure: new Problem('interrupted', 'the restart was interrupted') };
    helper.on('message', (message: RelaunchResult) => {
      result = message;
    });
    const release = await claim(this.#layout.home, helper.pid ?? 0, 'finishing');
    helper.send(order);
    await ended.finally(release);
    const { failure } = result;
    if (failure) throw new Problem(failure.code, failure.problem, failure.remedy);
  }

  /** `bootout` can return while the job is still draining, and `bootstrap` fails until it is gone. */
  async stop(withinMs: number): Promise<void> {
    const cutAt = performance.now() + withinMs;
    const told = new Set<string>();
    for (let job = await this.inspect(); job; job = await this.inspect()) {
      const { target, pid } = job;
      if (performance.now() > cutAt + LAUNCHCTL_MS)
        throw new Problem('not-stopped', `${target} did not stop`, `see: launchctl print ${target}`);
      // A second signal ends the drain, so it is sent only when the time is up.
      if (!told.has(target)) void launchctl(['bootout', target], withinMs).catch(() => {});
      else if (pid && performance.now() > cutAt) await launchctl(['kill', 'SIGTERM', target]);
      told.add(target);
      await sleep(LIMITS.pollMs);
    }
  }

  async start(domain: string): Promise<void> {
    await this.#bootstrap(domain);
    // In a domain that is in "on-demand-only mode", only this starts the job. A job that runs already is left alone.
    // It may fail for a job that has ended at once, and the service's health says more about that.
    await launchctl(['kickstart', `${domain}/${LABEL}`]).catch(() => {});
  }

  /** A label that was once disabled stays so, even across a new plist. */
  async enable(domain: string): Promise<void> {
    await launchctl(['enable', `${domain}/${LABEL}`]);
  }

  async #bootstrap(domain: string): Promise<void> {
    for (let tries = 1; ; tries++) {
      const { status, output } = await launchctl(['bootstrap', domain, this.#layout.plist]);
      if (status === 0) return;
      if (status !== IO_ERROR || tries === BOOTSTRAP_TRIES) {
        const remedy = 'see that it is not switched off under Login Items';
        throw new Problem('not-loaded', `launchctl bootstrap ${domain} failed: ${output}`, remedy);
      }
      await sleep(LIMITS.bootstrapPauseMs);
    }
  }

  async #domain(): Promise<string> {
    if (this.#layout.kind === 'daemon') return 'system';
    const [named, another] = sessionTypesIn(readText(this.#layout.plist));
    if (named && !another) return this.#domainOf[named];
    return this.#domainOf[await this.sessionType()];
  }
}
