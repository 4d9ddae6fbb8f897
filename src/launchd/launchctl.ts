import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { LABEL, type Layout } from '../config/layout.ts';
import { codeOf } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import { readText } from '../system/files.ts';
import { claim } from '../system/lock.ts';
import { asRoot } from '../system/rights.ts';
import { runProgram } from '../system/tools.ts';
import { type SessionType, sessionTypesIn } from './plist.ts';

export class NoLaunchd extends Error {}

export interface JobState {
  target: string;
  state?: string;
  lastExit?: string;
  pid?: number;
}

/** What relaunch.ts is sent. */
export interface Relaunch {
  layout: Layout;
  domain: string;
  stopWithinMs: number;
}

const BOOTSTRAP_TRIES = 10;
const IO_ERROR = 5;

async function launchctl(args: string[], moreMs = 0, tries = 3): Promise<{ status: number; output: string }> {
  try {
    const { status, output, errors } = await asRoot(() => runProgram('launchctl', args, LIMITS.launchctlMs + moreMs));
    return { status, output: `${output}${errors}`.trim() };
  } catch (error) {
    if (codeOf(error) === 'ended' && tries > 1) return launchctl(args, moreMs, tries - 1);
    if (codeOf(error) !== 'ENOENT') throw error;
    throw new NoLaunchd('there is no launchctl here, so this is not a Mac; --no-start only writes the files');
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
      const pid = Number(field('pid')) || undefined;
      return { target, state: field('state'), lastExit: field('last exit code'), pid };
    }
    return undefined;
  }

  /** By launchd's word on which process that is. Anyone could answer on the health port with another's id. */
  async hangUp(): Promise<void> {
    const { target = LABEL, pid } = (await this.inspect()) ?? {};
    const { status, output } = await launchctl(['kill', 'SIGHUP', target]);
    if (status === 0) return;
    if (!pid) throw new Error(`launchctl kill failed: ${output}`);
    asRoot(() => process.kill(pid, 'SIGHUP'));
  }

  /**
   * Unloads the job if it is loaded, and loads it from the plist. A process of its own does that, so that the job does
   * not stay unloaded when this one is killed during the drain. Returns the service target.
   */
  async restart(stopWithinMs: number): Promise<string> {
    const order: Relaunch = { layout: this.#layout, domain: await this.#domain(), stopWithinMs };
    // The build is flat: this code is in a file directly under dist/.
    const path = join(import.meta.dirname, 'relaunch.js');
    const helper = asRoot(() => fork(path, { detached: true, stdio: 'ignore', execArgv: [], cwd: '/' }));
    const ended = once(helper, 'disconnect');
    let problem: unknown = 'the restart was interrupted';
    helper.on('message', (message) => {
      problem = message;
    });
    const release = await claim(this.#layout.home, helper.pid ?? 0, 'finishing');
    helper.send(order);
    await ended.finally(release);
    if (problem) throw new Error(String(problem));
    return `${order.domain}/${LABEL}`;
  }

  /** `bootout` can return while the job is still draining, and `bootstrap` fails until it is gone. */
  async stop(withinMs: number): Promise<void> {
    const cutAt = performance.now() + withinMs;
    const told = new Set<string>();
    for (let job = await this.inspect(); job; job = await this.inspect()) {
      const { target, pid } = job;
      if (performance.now() > cutAt + LIMITS.launchctlMs)
        throw new Error(`${target} did not stop; see: launchctl print ${target}`);
      // A second signal ends the drain, so it is sent only when the time is up.
      if (!told.has(target)) void launchctl(['bootout', target], withinMs).catch(() => {});
      else if (pid && performance.now() > cutAt) await launchctl(['kill', 'SIGTERM', target]);
      told.add(target);
      await sleep(LIMITS.pollMs);
    }
  }

  async start(domain: string): Promise<void> {
    for (let tries = 1; ; tries++) {
      const { status, output } = await launchctl(['bootstrap', domain, this.#layout.plist]);
      if (status === 0) return;
      if (status !== IO_ERROR || tries === BOOTSTRAP_TRIES)
        throw new Error(
          `launchctl bootstrap ${domain} failed: ${output}; see that it is not switched off under Login Items`,
        );
      await sleep(LIMITS.bootstrapPauseMs);
    }
  }

  /** A label that was once disabled stays so, even across a new plist. */
  async enable(domain: string): Promise<void> {
    await launchctl(['enable', `${domain}/${LABEL}`]);
  }

  async #domain(): Promise<string> {
    if (this.#layout.kind === 'daemon') return 'system';
    const [only, another] = sessionTypesIn(readText(this.#layout.plist));
    return this.#domainOf[only && !another ? only : await this.sessionType()];
  }
}
