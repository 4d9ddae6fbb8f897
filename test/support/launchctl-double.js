// Stands in for launchctl, with its state in the file named first. It really starts and stops the job, and has the
// habits that installers trip over: a bootout that returns early, lasting disablement, and a missing GUI domain.
import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { readFileSync, statSync, writeFileSync } from 'node:fs';

const [stateFile, verb, target, plistPath] = process.argv.slice(2);
const state = JSON.parse(readFileSync(stateFile, 'utf8'));

function exit(status, message = '') {
  state.calls.push(`${verb} ${target} -> ${status}`);
  writeFileSync(stateFile, JSON.stringify(state));
  console.log(message);
  process.exit(status);
}

const isAlive = (pid) => /^[^Z]/.test(spawnSync('ps', ['-o', 'stat=', '-p', pid], { encoding: 'utf8' }).stdout.trim());

if (target.startsWith('gui/') && !state.hasGui) exit(125, 'Domain does not support specified action');
const job = state.jobs[target];

if (verb === 'print') {
  if (/^(system|(gui|user)\/\d+)$/.test(target)) exit(0);
  // A job that is booted out stays listed for a while, even after its process has ended.
  if (job?.lingers !== undefined && !isAlive(job.pid) && job.lingers-- <= 0) delete state.jobs[target];
  if (!state.jobs[target]) exit(113, 'Could not find service');
  exit(
    0,
    isAlive(job.pid) ? `\tstate = running\n\tpid = ${job.pid}` : '\tstate = spawn scheduled\n\tlast exit code = 78',
  );
}

if (verb === 'enable') {
  state.disabled = state.disabled.filter((each) => each !== target);
  exit(0);
}

if (verb === 'bootout') {
  if (!job) exit(3, 'Boot-out failed: 3: No such process');
  if (isAlive(job.pid)) process.kill(job.pid, 'SIGTERM');
  job.lingers = 2;
  exit(0);
}

if (verb === 'bootstrap') {
  const toJson = 'import json, plistlib, sys; print(json.dumps(plistlib.load(open(sys.argv[1], "rb"))))';
  const plist = JSON.parse(execFileSync('python3', ['-c', toJson, plistPath]));
  const service = `${target}/${plist.Label}`;
  const { uid, mode } = statSync(plistPath);
  const isUnsafe = mode & 0o022 || (target === 'system' && uid !== 0);
  const isWrongSession = target.startsWith('user/') && !plist.LimitLoadToSessionType?.includes('Background');
  if (state.jobs[service] || state.disabled.includes(service) || isUnsafe || isWrongSession)
    exit(5, 'Bootstrap failed: 5: Input/output error');

  const id = (flag) => plist.UserName && Number(execFileSync('id', [flag, plist.UserName]));
  const [program, ...args] = plist.ProgramArguments;
  const { pid } = spawn(program, args, {
    env: {},
    cwd: '/',
    uid: id('-u'),
    gid: id('-g'),
    stdio: 'ignore',
    detached: true,
  });
  state.jobs[service] = { pid, plist };
  exit(0);
}

exit(64, `unknown subcommand ${verb}`);
