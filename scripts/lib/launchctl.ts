// The part of the stand-in for launchctl that loads a job, and then really starts, respawns and stops it. It has the
// habits that installers trip over: a bootout that returns early, lasting disablement, a missing GUI domain, and a
// domain that starts jobs only on demand.
import { type ChildProcess, execFileSync, spawn } from 'node:child_process';
import { existsSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { constants } from 'node:os';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parse } from 'plist';

export interface Job {
  target: string;
  plist: {
    Label: string;
    ProgramArguments: [string, ...string[]];
    ExitTimeOut: number;
    UserName?: string;
    LimitLoadToSessionType?: string | string[];
  };
  supervisor: number;
  pid?: number;
  lastExit?: number | null;
  lastSignal?: NodeJS.Signals | null;
}

/** Shorter than launchd's ten seconds. */
const RESPAWN_MS = 1000;
/** A job that is booted out stays listed for a while after its process has ended. */
const LINGER_MS = 50;
const IO_ERROR = 5;

/** As macOS names them. */
const SIGNAL_NAMES: Partial<Record<NodeJS.Signals, string>> = {
  SIGABRT: 'Abort trap',
  SIGKILL: 'Killed',
  SIGSEGV: 'Segmentation fault',
  SIGTERM: 'Terminated',
};

const [script = '', verb = '', operand = '', plistPath = ''] = process.argv.slice(1);
const fileOf = (target: string, kind: string) => join(dirname(script), 'jobs', `${target}.${kind}`);

/** LaunchdDouble turns a habit on by making a file of its name. */
const hasHabit = (name: 'onDemandOnly' | 'bootstrapFails') => existsSync(join(dirname(script), name));

/** What `launchctl print` shows. */
function describe({ pid, lastExit, lastSignal }: Job): string {
  if (pid) return `\tstate = running\n\tpid = ${pid}\n`;
  const state = `\tstate = ${hasHabit('onDemandOnly') ? 'not running' : 'spawn scheduled'}\n`;
  if (!lastSignal) return `${state}\tlast exit code = ${lastExit ?? '(never exited)'}\n`;
  const name = SIGNAL_NAMES[lastSignal] ?? lastSignal;
  return `${state}\tlast terminating signal = ${name}: ${constants.signals[lastSignal]}\n`;
}

/** In the forms in which the tests and the shell script read it. */
function writeJob(job: Job): void {
  const files = { json: JSON.stringify(job), pids: `${job.supervisor} ${job.pid ?? ''}\n`, state: describe(job) };
  for (const [kind, text] of Object.entries(files)) {
    writeFileSync(fileOf(job.target, 'partial'), text);
    renameSync(fileOf(job.target, 'partial'), fileOf(job.target, kind));
  }
}

/** Does for one job what launchd does. */
class Supervisor {
  readonly #job: Job;
  #child?: ChildProcess;
  #respawn?: NodeJS.Timeout;
  #isBootedOut = false;

  constructor(job: Job) {
    this.#job = job;
  }

  load(): void {
    if (hasHabit('onDemandOnly')) writeJob(this.#job);
    else this.#start();
  }

  /** A job that runs, or is about to be respawned, is left alone. */
  kickstart(): void {
    if (!this.#child && !this.#respawn && !this.#isBootedOut) this.#start();
  }

  bootout(): void {
    this.#isBootedOut = true;
    clearTimeout(this.#respawn);
    const child = this.#child;
    if (child) {
      child.kill();
      setTimeout(() => child.kill('SIGKILL'), this.#job.plist.ExitTimeOut * 1000);
    } else {
      this.#unloadSoon();
    }
  }

  #start(): void {
    const { UserName, ProgramArguments } = this.#job.plist;
    const id = (flag: string) => (UserName ? Number(execFileSync('id', [flag, UserName])) | 0 : undefined);
    const [program, ...args] = ProgramArguments;
    this.#respawn = undefined;
    this.#child = spawn(program, args, { env: {}, cwd: '/', uid: id('-u'), gid: id('-g'), stdio: 'ignore' });
    writeJob({ ...this.#job, pid: this.#child.pid });
    this.#child.on('error', () => {});
    this.#child.on('close', (lastExit, lastSignal) => {
      this.#child = undefined;
      writeJob({ ...this.#job, lastExit, lastSignal });
      if (this.#isBootedOut) this.#unloadSoon();
      else if (!hasHabit('onDemandOnly')) this.#respawn = setTimeout(() => this.#start(), RESPAWN_MS);
    });
  }

  #unloadSoon(): void {
    setTimeout(() => {
      for (const kind of ['json', 'pids', 'state']) rmSync(fileOf(this.#job.target, kind));
      process.exit();
    }, LINGER_MS);
  }
}

/** The shell script passes `bootout` and `kickstart` on as signals. */
function supervise(job: Job): void {
  const supervisor = new Supervisor(job);
  process.on('SIGTERM', () => supervisor.bootout());
  process.on('SIGUSR2', () => supervisor.kickstart());
  // Listening for signals does not keep a process alive.
  setInterval(() => {}, RESPAWN_MS);
  supervisor.load();
}

function mayLoad(domain: string, { target, plist }: Pick<Job, 'target' | 'plist'>): boolean {
  if (hasHabit('bootstrapFails')) return false;
  if (existsSync(fileOf(target, 'state')) || existsSync(fileOf(target, 'disabled'))) return false;
  const { uid, mode } = statSync(plistPath);
  if (mode & 0o022) return false;
  if (domain === 'system') return uid === 0;
  const session = domain.startsWith('user/') ? 'Background' : 'Aqua';
  return (plist.LimitLoadToSessionType ?? 'Aqua').includes(session);
}

async function bootstrap(domain: string): Promise<void> {
  const plist = parse(readFileSync(plistPath, 'utf8')) as unknown as Job['plist'];
  const job = { target: `${domain}/${plist.Label}`, plist };
  if (!mayLoad(domain, job)) {
    console.log(`Bootstrap failed: ${IO_ERROR}: Input/output error`);
    process.exit(IO_ERROR);
  }
  spawn(process.execPath, [script, 'supervise', JSON.stringify(job)], { stdio: 'ignore', detached: true }).unref();
  while (!existsSync(fileOf(job.target, 'state'))) await sleep(5);
}

if (verb === 'supervise') supervise({ ...JSON.parse(operand), supervisor: process.pid });
else void bootstrap(operand);
