// The part of the stand-in for launchctl that loads a job, and then really starts, respawns and stops it. It has the
// habits that installers trip over: a bootout that returns early, lasting disablement, and a missing GUI domain.
import { type ChildProcess, execFileSync, spawn } from 'node:child_process';
import { existsSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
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

const [script = '', verb = '', operand = '', path = ''] = process.argv.slice(1);
const fileOf = (target: string, kind: string) => join(dirname(script), 'jobs', `${target}.${kind}`);

/** In the forms in which the tests and the shell script read it. */
function writeJob(job: Job): void {
  const state = job.pid ? `running\n\tpid = ${job.pid}` : `spawn scheduled\n\tlast exit code = ${job.lastExit}`;
  const files = {
    json: JSON.stringify(job),
    pids: `${job.supervisor} ${job.pid ?? ''}\n`,
    state: `\tstate = ${state}\n`,
  };
  for (const [kind, text] of Object.entries(files)) {
    writeFileSync(fileOf(job.target, 'partial'), text);
    renameSync(fileOf(job.target, 'partial'), fileOf(job.target, kind));
  }
}

function supervise(job: Job): void {
  const { UserName, ProgramArguments, ExitTimeOut } = job.plist;
  const id = (flag: string) => (UserName ? Number(execFileSync('id', [flag, UserName])) | 0 : undefined);
  const [program, ...args] = ProgramArguments;
  let child: ChildProcess | undefined;
  let isBootedOut = false;
  const run = () => {
    if (isBootedOut) {
      for (const kind of ['json', 'pids', 'state']) rmSync(fileOf(job.target, kind));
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

async function bootstrap(domain: string): Promise<void> {
  const plist = parse(readFileSync(path, 'utf8')) as unknown as Job['plist'];
  const target = `${domain}/${plist.Label}`;
  const { uid, mode } = statSync(path);
  const isUnsafe = mode & 0o022 || (domain === 'system' && uid !== 0);
  const session = domain.startsWith('user/') ? 'Background' : 'Aqua';
  const isWrongSession = domain !== 'system' && !(plist.LimitLoadToSessionType ?? 'Aqua').includes(session);
  if (existsSync(fileOf(target, 'state')) || existsSync(fileOf(target, 'disabled')) || isUnsafe || isWrongSession) {
    console.log('Bootstrap failed: 5: Input/output error');
    process.exit(5);
  }
  spawn(process.execPath, [script, 'supervise', JSON.stringify({ target, plist })], {
    stdio: 'ignore',
    detached: true,
  }).unref();
  while (!existsSync(fileOf(target, 'state'))) await new Promise((resolve) => setTimeout(resolve, 5));
}

if (verb === 'supervise') supervise({ ...JSON.parse(operand), supervisor: process.pid });
else void bootstrap(operand);
