import { execFile } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { LABEL, type Layout } from '../config/layout.ts';

export interface Outcome {
  status: number;
  output: string;
}

export type RunLaunchctl = (args: string[]) => Promise<Outcome>;

export class NoLaunchd extends Error {}

const POLL_MS = 100;
const BOOTSTRAP_TRIES = 10;
const IO_ERROR = 5;

export const runLaunchctl: RunLaunchctl = (args) =>
  new Promise((resolve, reject) => {
    execFile('launchctl', args, (error, stdout, stderr) => {
      if (error?.code === 'ENOENT')
        reject(new NoLaunchd('there is no launchctl here, so this is not a Mac; --no-start only writes the files'));
      else resolve({ status: error ? Number(error.code) || 1 : 0, output: `${stdout}${stderr}`.trim() });
    });
  });

/** Our job in launchd. */
export class LaunchdJob {
  readonly #layout: Layout;
  readonly #run: RunLaunchctl;
  readonly #domains: string[];

  constructor(layout: Layout, run: RunLaunchctl) {
    const uid = process.getuid?.();
    this.#layout = layout;
    this.#run = run;
    // An account that is logged in only over SSH has no GUI domain.
    this.#domains = layout.kind === 'daemon' ? ['system'] : [`gui/${uid}`, `user/${uid}`];
  }

  /** Undefined if it is not loaded. Apple does not promise the format of `print`, so both fields may be missing. */
  async inspect(): Promise<{ target: string; state?: string; lastExit?: string } | undefined> {
    for (const target of this.#domains.map((domain) => `${domain}/${LABEL}`)) {
      const { status, output } = await this.#run(['print', target]);
      const field = (name: string) => new RegExp(`^\\s*${name} = (.*)$`, 'm').exec(output)?.[1];
      if (status === 0) return { target, state: field('state'), lastExit: field('last exit code') };
    }
    return undefined;
  }

  /** `bootout` can return while the job is still draining, and `bootstrap` fails until it is gone. */
  async stop(timeoutMs: number): Promise<void> {
    const deadline = performance.now() + timeoutMs;
    const told = new Set<string>();
    for (let job = await this.inspect(); job; job = await this.inspect()) {
      if (performance.now() > deadline)
        throw new Error(`${job.target} did not stop; see: launchctl print ${job.target}`);
      // Only once: a second signal would end the drain.
      if (told.has(job.target)) await sleep(POLL_MS);
      else await this.#run(['bootout', job.target]);
      told.add(job.target);
    }
  }

  /** Returns the service target. */
  async start(): Promise<string> {
    const domain = await this.#domain();
    // A label that was once disabled stays so, even across a new plist.
    await this.#run(['enable', `${domain}/${LABEL}`]);
    for (let tries = 1; ; tries++) {
      const { status, output } = await this.#run(['bootstrap', domain, this.#layout.plist]);
      if (status === 0) return `${domain}/${LABEL}`;
      if (status !== IO_ERROR || tries === BOOTSTRAP_TRIES)
        throw new Error(`launchctl bootstrap ${domain} failed: ${output}`);
      await sleep(POLL_MS * 3);
    }
  }

  async #domain(): Promise<string> {
    const [preferred = '', fallback] = this.#domains;
    return fallback && (await this.#run(['print', preferred])).status !== 0 ? fallback : preferred;
  }
}
