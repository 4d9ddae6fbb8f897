import { execFile } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { entryAt, readFile } from '../change/files.ts';
import { LABEL, type Layout } from '../config/layout.ts';
import { asRoot } from '../system/rights.ts';
import { type SessionType, sessionTypesIn, stopTimeoutMs } from './plist.ts';

export class NoLaunchd extends Error {}

export interface JobState {
  target: string;
  state?: string;
  lastExit?: string;
  pid?: number;
}

const POLL_MS = 30;
const BOOTSTRAP = { tries: 10, pauseMs: 300 };
const IO_ERROR = 5;

function launchctl(...args: string[]): Promise<{ status: number; output: string }> {
  return new Promise((resolve, reject) => {
    asRoot(() =>
      execFile('launchctl', args, (error, stdout, stderr) => {
        if (error?.code === 'ENOENT')
          reject(new NoLaunchd('there is no launchctl here, so this is not a Mac; --no-start only writes the files'));
        else resolve({ status: error ? Number(error.code) || 1 : 0, output: `${stdout}${stderr}`.trim() });
      }),
    );
  });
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
    return (await launchctl('print', this.#domainOf.Aqua)).status === 0 ? 'Aqua' : 'Background';
  }

  /** Undefined if it is not loaded. Apple does not promise the format of `print`, so its fields may be missing. */
  async inspect(): Promise<JobState | undefined> {
    for (const domain of this.#layout.kind === 'daemon' ? ['system'] : Object.values(this.#domainOf)) {
      const target = `${domain}/${LABEL}`;
      const { status, output } = await launchctl('print', target);
      const field = (name: string) => new RegExp(`^\\s*${name} = (.*)$`, 'm').exec(output)?.[1];
      if (status === 0)
        return {
          target,
          state: field('state'),
          lastExit: field('last exit code'),
          pid: Number(field('pid')) || undefined,
        };
    }
    return undefined;
  }

  /** By launchd's word on which process that is. Anyone could answer on the health port with another's id. */
  async hangUp(): Promise<void> {
    const { target = LABEL, pid } = (await this.inspect()) ?? {};
    const { status, output } = await launchctl('kill', 'SIGHUP', target);
    if (status === 0) return;
    if (!pid) throw new Error(`launchctl kill failed: ${output}`);
    asRoot(() => process.kill(pid, 'SIGHUP'));
  }

  /** `bootout` can return while the job is still draining, and `bootstrap` fails until it is gone. */
  async stop(): Promise<void> {
    const deadline = performance.now() + stopTimeoutMs(this.#plist);
    const told = new Set<string>();
    for (let job = await this.inspect(); job; job = await this.inspect()) {
      if (performance.now() > deadline)
        throw new Error(`${job.target} did not stop; see: launchctl print ${job.target}`);
      // Only once: a second signal would end the drain.
      if (told.has(job.target)) await sleep(POLL_MS);
      else await launchctl('bootout', job.target);
      told.add(job.target);
    }
  }

  /** Returns the service target. */
  async start(): Promise<string> {
    const domain = await this.#domain();
    // A label that was once disabled stays so, even across a new plist.
    await launchctl('enable', `${domain}/${LABEL}`);
    for (let tries = 1; ; tries++) {
      const { status, output } = await launchctl('bootstrap', domain, this.#layout.plist);
      if (status === 0) return `${domain}/${LABEL}`;
      if (status !== IO_ERROR || tries === BOOTSTRAP.tries)
        throw new Error(
          `launchctl bootstrap ${domain} failed: ${output}; see that it is not switched off under Login Items`,
        );
      await sleep(BOOTSTRAP.pauseMs);
    }
  }

  get #plist(): string {
    return entryAt(this.#layout.plist) ? readFile(this.#layout.plist).toString() : '';
  }

  async #domain(): Promise<string> {
    if (this.#layout.kind === 'daemon') return 'system';
    const [only, another] = sessionTypesIn(this.#plist);
    return this.#domainOf[only && !another ? only : await this.sessionType()];
  }
}
