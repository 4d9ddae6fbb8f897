// Stands in for launchctl, with its state in the folder named first. It really starts, respawns and stops the job, and
// has the habits that installers trip over: a bootout that returns early, lasting disablement, and a missing GUI domain.

import { type ChildProcess, execFileSync, spawn } from 'node:child_process';
import { appendFileSync, existsSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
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
}

/** Shorter than launchd's ten seconds. */
const RESPAWN_MS = 1000;
/** A job that is booted out stays listed for a while after its process has ended. */
const LINGER_MS = 50;

const [folder = '', verb = '', ...operands] = process.argv.slice(2);
const target = (verb === 'kill' ? operands[1] : operands[0]) ?? '';
const fileOf = (kind: string, name: string) => join(folder, `${kind} ${encodeURIComponent(name)}`);
const readJob = (name: string): Job | undefined => {
  try {
    return JSON.parse(readFileSync(fileOf('job', name), 'utf8'));
  } catch {
    return undefined;
  }
};

/** What `print` shows. The shell script answers that by itself, as starting Node for each poll is slow. */
const printedAt = ({ target }: Job) => join(folder, 'print', target);

function writeJob(job: Job): void {
  const state = job.pid ? `running\n\tpid = ${job.pid}` : `spawn scheduled\n\tlast exit code = ${job.lastExit}`;
  writeFileSync(fileOf('partial', job.target), `\tstate = ${state}\n`);
  renameSync(fileOf('partial', job.target), printedAt(job));
  writeFileSync(fileOf('partial', job.target), JSON.stringify(job));
  renameSync(fileOf('partial', job.target), fileOf('job', job.target));
}

function supervise(job: Job): void {
  const { UserName, ProgramArguments, ExitTimeOut } = job.plist;
  const id = (flag: string) => (UserName ? Number(execFileSync('id', [flag, UserName])) | 0 : undefined);
  const [program, ...args] = ProgramArguments;
  let child: ChildProcess | undefined;
  let isBootedOut = false;
  const run = () => {
    if (isBootedOut) {
      for (const path of [fileOf('job', job.target), printedAt(job)]) rmSync(path, { force: true });
      process.exit();
    }
    child = spawn(program, args, { env: {}, cwd: '/', uid: id('-u'), gid: id('-g'), stdio: 'ignore' });
    writeJob({ ...job, pid: child.pid });
    child.on('error', () => {});
    child.on('close', (lastExit) => {
      writeJob({ ...job, lastExit });
      setTimeout(run, isBootedOut ? LINGER_MS : RESPAWN_MS);
    });
  };
  process.on('SIGTERM', () => {
    isBootedOut = true;
    child?.kill();
    setTimeout(() => child?.kill('SIGKILL'), ExitTimeOut * 1000);
  });
  run();
}

async function bootstrap(path: string): Promise<[number, string?]> {
  const plist = parse(readFileSync(path, 'utf8')) as unknown as Job['plist'];
  const service = `${target}/${plist.Label}`;
  const { uid, mode } = statSync(path);
  const isUnsafe = mode & 0o022 || (target === 'system' && uid !== 0);
  const session = target.startsWith('user/') ? 'Background' : 'Aqua';
  const isWrongSession = target !== 'system' && !(plist.LimitLoadToSessionType ?? 'Aqua').includes(session);
  if (readJob(service) || existsSync(fileOf('disabled', service)) || isUnsafe || isWrongSession)
    return [5, 'Bootstrap failed: 5: Input/output error'];

  const args = [process.argv[1] ?? '', folder, 'supervise', JSON.stringify({ target: service, plist })];
  spawn(process.execPath, args, { stdio: 'ignore', detached: true }).unref();
  while (!readJob(service)) await new Promise((resolve) => setTimeout(resolve, 2));
  return [0];
}

async function answer(): Promise<[status: number, message?: string]> {
  if (target.startsWith('gui/') && !existsSync(join(folder, 'print/gui')))
    return [125, 'Domain does not support specified action'];
  if (verb === 'bootstrap') return bootstrap(operands[1] ?? '');
  if (verb === 'enable') rmSync(fileOf('disabled', target), { force: true });
  if (verb === 'enable') return [0];
  const job = readJob(target);
  if (!job) return [113, 'Could not find service'];
  if (verb === 'bootout') process.kill(job.supervisor, 'SIGTERM');
  else if (verb !== 'kill') return [64, `unknown subcommand ${verb}`];
  else if (job.pid) process.kill(job.pid, operands[0]);
  else return [3, 'No process to signal.'];
  return [0];
}

if (verb === 'supervise') supervise({ ...JSON.parse(target), supervisor: process.pid });
else {
  void answer().then(([status, message = '']) => {
    appendFileSync(join(folder, 'calls'), `${verb} ${target} -> ${status}\n`);
    console.log(message);
    process.exitCode = status;
  });
}
